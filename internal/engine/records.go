package engine

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/pccd/pccd/policy"
)

// The engine's tables in the store. Their layout is part of its format version.
const (
	// settingsTable holds hashSeedKey: four bytes, big-endian.
	settingsTable = "settings"
	hashSeedKey   = "hash_seed"
	// bindingsTable maps "SID" to "COLOR ENDPOINT allocated|specified".
	bindingsTable = "bindings"
	// drainsTable has the keys "COLOR ENDPOINT ID PATH" and no values.
	drainsTable = "drains"
	// installedTable maps "COLOR ENDPOINT" to the ID of the path that forwards,
	// while selection prefers the installed path.
	installedTable = "installed"
)

func (e *Engine) loadHashSeed() error {
	found := false
	err := e.store.Load(settingsTable, func(key, value []byte) error {
		if string(key) != hashSeedKey {
			return nil
		}
		if len(value) != 4 {
			return errors.New("the hash seed is not four bytes")
		}
		e.hashSeed, found = binary.BigEndian.Uint32(value), true
		return nil
	})
	if err != nil || found {
		return err
	}
	seed := make([]byte, 4)
	if _, err := rand.Read(seed); err != nil {
		return err
	}
	e.hashSeed = binary.BigEndian.Uint32(seed)
	// Flows would change list if a crash lost the seed that they were hashed with.
	e.store.Put(settingsTable, []byte(hashSeedKey), seed)
	return nil
}

func (e *Engine) recordBindings(changes []policy.BindingHolder) {
	for _, holder := range changes {
		key := []byte(holder.SID.String())
		if holder.Policy == (policy.Key{}) {
			e.store.Delete(bindingsTable, key)
			continue
		}
		how := "specified"
		if holder.Allocated {
			how = "allocated"
		}
		e.store.Put(bindingsTable, key, fmt.Appendf(nil, "%d %s %s", holder.Policy.Color, holder.Policy.Endpoint, how))
	}
}

func (e *Engine) loadBindings() error {
	return e.store.Load(bindingsTable, func(key, value []byte) error {
		sid, err := policy.ParseSegment(string(key))
		if err != nil {
			return err
		}
		holder, how, err := cutPolicy(string(value))
		if err != nil {
			return err
		}
		e.rib.RestoreBinding(policy.BindingHolder{SID: sid, Policy: holder, Allocated: how == "allocated"})
		return nil
	})
}

func drainRecord(list policy.ListSelector) []byte {
	return fmt.Appendf(nil, "%d %s %d %s", list.Policy.Color, list.Policy.Endpoint, list.ID, list.Path)
}

func (e *Engine) loadDrains() error {
	return e.store.Load(drainsTable, func(record, _ []byte) error {
		key, rest, err := cutPolicy(string(record))
		if err != nil {
			return err
		}
		id, path, err := cutNumber(rest)
		if err != nil {
			return err
		}
		list := policy.ListSelector{Policy: key, Path: path, ID: id}
		e.drains[list] = struct{}{}
		e.applyListSetting(e.config, list)
		return nil
	})
}

func cutNumber(text string) (number uint32, rest string, err error) {
	word, rest, _ := strings.Cut(text, " ")
	value, err := strconv.ParseUint(word, 10, 32)
	return uint32(value), rest, err
}

func cutPolicy(text string) (key policy.Key, rest string, err error) {
	if key.Color, rest, err = cutNumber(text); err != nil {
		return key, "", err
	}
	endpoint, rest, _ := strings.Cut(rest, " ")
	key.Endpoint, err = netip.ParseAddr(endpoint)
	return key, rest, err
}
