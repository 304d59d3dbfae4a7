package records

import (
	"encoding/binary"
	"errors"

	"github.com/pccd/pccd/internal/tagged"
)

// settings has one record, under hashSeedKey.
var settings = tagged.Table{
	Name: "engine-settings", Format1: "settings", Convert: convertSetting,
	Describe: func(_, _ []byte) string { return "the hash seed" },
}

const (
	hashSeedKey = "hash_seed"
	tagHashSeed = 1
)

// LoadHashSeed gives the stored hash seed, if there is one.
func LoadHashSeed(store tagged.Store) (seed uint32, found bool, err error) {
	err = settings.Load(store, func(key, value []byte) error {
		if string(key) != hashSeedKey {
			return nil
		}
		found = true
		r := tagged.NewReader(value)
		for tag := range r.Fields() {
			if tag == tagHashSeed {
				seed = r.Uint32()
			}
		}
		return r.Err()
	})
	return seed, found, err
}

// PutHashSeed stages the hash seed.
func PutHashSeed(store tagged.Store, seed uint32) {
	store.Put(settings.Name, []byte(hashSeedKey), seedValue(seed))
}

func seedValue(seed uint32) []byte {
	var w tagged.Writer
	w.Number(tagHashSeed, uint64(seed))
	return w
}

// convertSetting reads format 1's only setting: four bytes, big-endian.
func convertSetting(key, value []byte) (newKey, newValue []byte, err error) {
	if len(value) != 4 {
		return nil, nil, errors.New("the hash seed is not four bytes")
	}
	return key, seedValue(binary.BigEndian.Uint32(value)), nil
}
