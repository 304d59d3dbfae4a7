package pcep

import (
	"fmt"
	"net/netip"
)

// BindingType says what a [Binding] holds.
type BindingType uint8

// Binding types.
const (
	BindingLabel          BindingType = 0 // Label
	BindingLabelEntry     BindingType = 1 // Label and EntryBits
	BindingSRv6           BindingType = 2 // SID
	BindingSRv6Structured BindingType = 3 // SID, Behavior and Structure
)

// BindingRemove in [Binding.Flags] withdraws the binding.
const BindingRemove uint8 = 0x80

// Binding is a binding SID: the TE-PATH-BINDING TLV (RFC 9604 section 4).
type Binding struct {
	Type  BindingType
	Flags uint8
	// Empty means that there is no value: the PCC is asked to choose one.
	Empty     bool
	Label     uint32
	EntryBits uint16 // TC, S and TTL: the low 12 bits of the label stack entry
	Behavior  uint16
	Structure SIDStructure
	SID       netip.Addr
	Value     []byte // of a binding type not listed above
}

// TLVType implements [TLV].
func (Binding) TLVType() TLVType { return tlvBinding }

func parseBinding(v []byte) (TLV, error) {
	if len(v) < 4 {
		return nil, errLength(v)
	}
	t, value := Binding{Type: BindingType(v[0]), Flags: v[1]}, v[4:]
	switch n := len(value); {
	case n == 0:
		t.Empty = true
	case t.Type == BindingLabel && (n == 3 || n == 4): // 4 is a peer counting the padding
		t.Label = uint32(be.Uint16(value))<<4 | uint32(value[2]>>4)
	case t.Type == BindingLabelEntry && n == 4:
		t.Label, t.EntryBits = splitEntry(be.Uint32(value))
	case t.Type == BindingSRv6 && n == ipv6Len:
		t.SID = addrFrom(value)
	case t.Type == BindingSRv6Structured && n == ipv6Len+8:
		t.SID, t.Behavior = addrFrom(value[:ipv6Len]), be.Uint16(value[18:])
		t.Structure = SIDStructure{value[20], value[21], value[22], value[23]}
	case t.Type > BindingSRv6Structured:
		t.Value = clone(value)
	default:
		return nil, ErrMalformedObject.Errorf("length %d does not fit binding type %d", len(v), t.Type)
	}
	return t, t.Structure.check()
}

func (t Binding) appendValue(b []byte) (_ []byte, err error) {
	b = append(b, byte(t.Type), t.Flags, 0, 0)
	if t.Empty {
		return b, nil
	}
	switch t.Type {
	case BindingLabel:
		b, err = appendEntry(b, t.Label, 0)
		if err != nil {
			return b, err
		}
		return b[:len(b)-1], nil // 20 bits take three bytes
	case BindingLabelEntry:
		return appendEntry(b, t.Label, t.EntryBits)
	case BindingSRv6:
		return appendAddrs(b, ipv6Len, t.SID)
	case BindingSRv6Structured:
		b, err = appendAddrs(b, ipv6Len, t.SID)
		return t.Structure.append(be.AppendUint16(append(b, 0, 0), t.Behavior)), err
	}
	return append(b, t.Value...), nil
}

const entryBitsMask = 1<<labelShift - 1

func splitEntry(entry uint32) (label uint32, bits uint16) {
	return entry >> labelShift, uint16(entry & entryBitsMask)
}

func appendEntry(b []byte, label uint32, bits uint16) ([]byte, error) {
	if label > MaxLabel {
		return b, fmt.Errorf("label %d does not fit 20 bits", label)
	}
	return be.AppendUint32(b, label<<labelShift|uint32(bits&entryBitsMask)), nil
}
