package policy

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
)

// PathID names a candidate path within its policy, as
// origin/asn/address/discriminator.
func (r Ref) PathID() string {
	address := r.Address
	if !address.IsValid() {
		address = netip.IPv4Unspecified()
	}
	return fmt.Sprintf("%s/%d/%s/%d", r.Origin, r.ASN, address, r.Discriminator)
}

// IsCalled reports whether an operator's word names this path: its name, its
// [Ref.PathID], or the short form origin/discriminator.
func (p *CandidatePath) IsCalled(word string) bool {
	return word == p.Name || word == p.PathID() || word == fmt.Sprintf("%s/%d", p.Origin, p.Discriminator)
}

// originator is the address as the 128-bit number of RFC 9256 section 2.4.
func (r Ref) originator() (number [16]byte) {
	address := r.Address.AsSlice()
	copy(number[16-len(address):], address)
	return number
}

// listKeys derives the keys of a path's lists. Dataplanes keep them across
// restarts, so what is hashed must not change between releases.
func listKeys(candidate *CandidatePath) []ListKey {
	order := binary.BigEndian
	endpoint, originator := candidate.Policy.Endpoint.As16(), candidate.originator()
	prefix := order.AppendUint32(make([]byte, 0, 256), candidate.Policy.Color)
	prefix = append(prefix, endpoint[:]...)
	prefix = order.AppendUint32(append(prefix, byte(candidate.Origin)), candidate.ASN)
	prefix = order.AppendUint32(append(prefix, originator[:]...), candidate.Discriminator)

	keys := make([]ListKey, len(candidate.Lists))
	taken := make(map[ListKey]bool, len(keys))
	for i := range candidate.Lists {
		list := &candidate.Lists[i]
		text := order.AppendUint32(order.AppendUint32(prefix, list.ID), list.Color)
		for _, segment := range list.Segments {
			text = order.AppendUint32(append(text, byte(segment.plane)), segment.label)
			text = append(text, segment.sid[:]...)
		}
		sum := sha256.Sum256(text)
		key := ListKey(order.Uint64(sum[:]))
		// Identical lists without an ID are told apart by their order.
		for key == 0 || taken[key] {
			key++
		}
		keys[i], taken[key] = key, true
	}
	return keys
}
