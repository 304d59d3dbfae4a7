package firewall

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sys/unix"
)

// maxOutputs is the most names and ranges of links that are kept, each counted once for each chain.
const maxOutputs = 4096

// form is how a rule spells a link.
type form uint8

const (
	byName form = iota
	byIndex
	// Ranges of indexes are compared in network order.
	byBigEndianIndex
	// byInputName is the one form that spells the input link.
	byInputName
)

func (f form) size() int {
	if f == byName || f == byInputName {
		return unix.IFNAMSIZ
	}
	return 4
}

type linkKey [unix.IFNAMSIZ]byte

func (f form) key(name string, index int) (key linkKey) {
	switch f {
	case byName, byInputName:
		copy(key[:], name)
	case byIndex:
		binary.NativeEndian.PutUint32(key[:], uint32(index))
	case byBigEndianIndex:
		binary.BigEndian.PutUint32(key[:], uint32(index))
	}
	return key
}

// linkRange is the links from first to last.
type linkRange struct {
	form        form
	first, last linkKey
}

// between takes the first bytes of each end. So eth to eth is the wildcard eth*,
// and a whole name has its closing zero.
func between(f form, first, last []byte) linkRange {
	r := linkRange{form: f}
	copy(r.first[:f.size()], first)
	for i := copy(r.last[:f.size()], last); i < f.size(); i++ {
		r.last[i] = 0xff
	}
	return r
}

// sorted makes the ranges that fit within the limit the same at each reading.
func sorted[V any](ranges map[linkRange]V) []linkRange {
	if len(ranges) == 0 {
		return nil
	}
	return slices.SortedFunc(maps.Keys(ranges), func(a, b linkRange) int {
		return cmp.Or(cmp.Compare(a.form, b.form), bytes.Compare(a.first[:], b.first[:]), bytes.Compare(a.last[:], b.last[:]))
	})
}

// outputs has, for the links that rules name, the chains with such a rule.
type outputs struct {
	chains map[linkRange][]string
	// count is of all the chains in the map.
	count int
}

func (s *State) addOutput(links linkRange, chain string) {
	o := &s.outputs
	if slices.Contains(o.chains[links], chain) {
		return
	}
	if o.count == maxOutputs {
		s.merge(State{Unread: fmt.Sprintf("the firewall's chains name more than %d links; the rest are not checked", maxOutputs)})
		return
	}
	if o.chains == nil {
		o.chains = map[linkRange][]string{}
	}
	o.chains[links] = append(o.chains[links], chain)
	o.count++
}

// find returns, in order, the chains that name a link.
func (o outputs) find(name string, index int, input bool) (found []string) {
	for links, chains := range o.chains {
		key := links.form.key(name, index)
		within := bytes.Compare(links.first[:], key[:]) <= 0 && bytes.Compare(key[:], links.last[:]) <= 0
		if within && input == (links.form == byInputName) {
			found = append(found, chains...)
		}
	}
	slices.Sort(found)
	return slices.Compact(found)
}
