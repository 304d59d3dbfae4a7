package firewall

import (
	"bytes"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// lookup is a search for the output link in a set or a map.
type lookup struct {
	chain chain
	set   string
	// offset is where the link lies in a key, which may join several fields.
	offset int
	form   form
}

func (r *ruleset) addLookup(l lookup) {
	// Each costs a dump, and each finds at least one output link.
	if len(r.lookups) <= maxOutputs && !slices.Contains(r.lookups, l) {
		r.lookups = append(r.lookups, l)
	}
}

func (r *ruleset) readSet(l lookup) error {
	body := slices.Concat([]byte{l.chain.family, 0, 0, 0},
		nl.NewRtAttr(unix.NFTA_SET_ELEM_LIST_TABLE, nl.ZeroTerminated(l.chain.table.name)).Serialize(),
		nl.NewRtAttr(unix.NFTA_SET_ELEM_LIST_SET, nl.ZeroTerminated(l.set)).Serialize())
	field := func(key attributes) []byte {
		value := key.get(unix.NFTA_DATA_VALUE)
		if len(value) < l.offset+l.form.size() {
			return nil
		}
		return value[l.offset:][:l.form.size()]
	}
	found := map[linkRange]bool{}
	var ends [][]byte
	err := askNftables(unix.NFT_MSG_GETSETELEM, unix.NLM_F_DUMP, body, func(_ uint8, a attributes) {
		for _, element := range a.get(unix.NFTA_SET_ELEM_LIST_ELEMENTS).all() {
			first, last := field(element.get(unix.NFTA_SET_ELEM_KEY)), field(element.get(setElementKeyEnd))
			if first == nil || max(len(found), len(ends)) > maxOutputs {
				continue
			}
			if last == nil {
				last = first
			}
			if element.number(unix.NFTA_SET_ELEM_FLAGS)&unix.NFT_SET_ELEM_INTERVAL_END != 0 {
				ends = append(ends, bytes.Clone(first))
			} else {
				found[between(l.form, first, last)] = true
			}
		}
	})
	slices.SortFunc(ends, bytes.Compare)
	name := l.chain.String()
	for _, links := range sorted(found) {
		r.addOutput(extend(links, ends), name)
	}
	return err
}

// extend completes an interval. A set of one field holds each as two elements:
// its start, and the first key after its end.
func extend(links linkRange, ends [][]byte) linkRange {
	size := links.form.size()
	i, touches := slices.BinarySearchFunc(ends, links.first[:size], bytes.Compare)
	if touches {
		i++
	}
	if i >= len(ends) {
		return links
	}
	copy(links.last[:], ends[i])
	for j := size - 1; j >= 0; j-- {
		links.last[j]--
		if links.last[j] != 0xff {
			break
		}
	}
	return links
}
