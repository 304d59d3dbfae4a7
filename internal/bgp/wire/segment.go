package wire

import (
	"fmt"
	"net/netip"
)

// Sub-TLVs of a segment list, other than segments.
const (
	subWeight = 9
	subListID = 19 // draft-ietf-idr-sr-policy-seglist-id
)

// Segment flags (RFC 9831 section 2.10).
const (
	verifyFlag    = 0x80
	algorithmFlag = 0x40
)

// SegmentList is a Segment List sub-TLV (RFC 9830 section 2.4.4).
type SegmentList struct {
	Weight Optional[uint32]
	// ID is the Segment List ID, of which 0 means none.
	ID       Optional[uint32]
	Segments []Segment
	// Ignored are repeats of the weight or ID.
	Ignored []SubTLV
	// Unknown sub-TLVs may be segments.
	Unknown []SubTLV
}

// Segment is one of type A to K.
type Segment struct {
	// Type is the letter that RFC 9256 section 4 gives it.
	Type   byte
	SRv6   bool
	Verify bool
	// Local and Remote name the node or link, in types C to K.
	Local, Remote                   netip.Addr
	LocalInterface, RemoteInterface uint32
	Algorithm                       Optional[uint8]

	Label     Optional[uint32]
	SID       netip.Addr
	Structure Optional[Structure]
}

// segmentLayout describes a segment type (RFC 9831 section 2). After flags and
// algorithm come its ends, each an address after any interface ID, then the SID.
type segmentLayout struct {
	letter                      byte
	ends, addressLength         int
	interfaces, algorithm, srv6 bool
}

var segmentLayouts = map[uint8]segmentLayout{
	1:  {letter: 'A'},
	13: {letter: 'B', srv6: true},
	3:  {letter: 'C', ends: 1, addressLength: 4, algorithm: true},
	4:  {letter: 'D', ends: 1, addressLength: 16, algorithm: true},
	5:  {letter: 'E', ends: 1, addressLength: 4, interfaces: true},
	6:  {letter: 'F', ends: 2, addressLength: 4},
	7:  {letter: 'G', ends: 2, addressLength: 16, interfaces: true},
	8:  {letter: 'H', ends: 2, addressLength: 16},
	14: {letter: 'I', ends: 1, addressLength: 16, algorithm: true, srv6: true},
	15: {letter: 'J', ends: 2, addressLength: 16, interfaces: true, algorithm: true, srv6: true},
	16: {letter: 'K', ends: 2, addressLength: 16, algorithm: true, srv6: true},
}

var listSubTLVNames = func() map[uint8]string {
	names := map[uint8]string{subWeight: "Weight", subListID: "Segment List ID"}
	for kind, layout := range segmentLayouts {
		names[kind] = fmt.Sprintf("segment type %c", layout.letter)
	}
	return names
}()

func parseSegmentList(value cursor) (list SegmentList, err error) {
	if len(value) == 0 {
		return list, fmt.Errorf("it %w", errNoReservedByte)
	}
	for value.take(1); len(value) > 0; {
		kind := value.uint8()
		inner, err := value.counted(1)
		if err == nil {
			err = list.add(kind, inner)
		}
		if err != nil {
			return list, fmt.Errorf("%s %w", subTLVName(listSubTLVNames, kind), err)
		}
	}
	return list, nil
}

func (l *SegmentList) add(kind uint8, value cursor) error {
	switch kind {
	case subWeight:
		return l.setOnce(&l.Weight, SubTLV{kind, value})
	case subListID:
		return l.setOnce(&l.ID, SubTLV{kind, value})
	}
	layout, known := segmentLayouts[kind]
	if !known {
		l.Unknown = append(l.Unknown, SubTLV{kind, value})
		return nil
	}
	if err := layout.checkLength(value); err != nil {
		return err
	}
	l.Segments = append(l.Segments, layout.parse(value))
	return nil
}

func (l *SegmentList) setOnce(field *Optional[uint32], sub SubTLV) error {
	if field.Present {
		l.Ignored = append(l.Ignored, sub)
		return nil
	}
	if err := checkLength(sub.Value, 6); err != nil {
		return err
	}
	*field = some(order.Uint32(sub.Value[2:]))
	return nil
}

func (l segmentLayout) checkLength(value []byte) error {
	bare := 2 + l.ends*l.addressLength
	if l.interfaces {
		bare += l.ends * 4
	}
	lengths := []int{bare, bare + 4}
	if l.srv6 {
		lengths = []int{bare, bare + 16, bare + 16 + structureLength}
	}
	if l.ends == 0 {
		lengths = lengths[1:]
	}
	return checkLength(value, lengths...)
}

// parse goes by the length, not by the S and B flags, which senders leave out.
func (l segmentLayout) parse(value cursor) Segment {
	flags, algorithm := value.uint8(), value.uint8()
	segment := Segment{Type: l.letter, SRv6: l.srv6, Verify: flags&verifyFlag != 0}
	if l.algorithm && flags&algorithmFlag != 0 {
		segment.Algorithm = some(algorithm)
	}
	if l.ends > 0 {
		segment.LocalInterface, segment.Local = l.end(&value)
	}
	if l.ends > 1 {
		segment.RemoteInterface, segment.Remote = l.end(&value)
	}
	if len(value) == 0 {
		return segment
	}
	if l.srv6 {
		segment.SID = value.address(16)
		segment.Structure = value.structure()
	} else {
		segment.Label = some(value.uint32() >> labelShift)
	}
	return segment
}

func (l segmentLayout) end(value *cursor) (interfaceID uint32, address netip.Addr) {
	if l.interfaces {
		interfaceID = value.uint32()
	}
	return interfaceID, value.address(l.addressLength)
}

// Subject names the node or link of a segment of type C to K.
func (s Segment) Subject() string {
	end := func(address netip.Addr, interfaceID uint32) string {
		if interfaceID == 0 {
			return address.String()
		}
		return fmt.Sprintf("%s interface %d", address, interfaceID)
	}
	subject := "node " + end(s.Local, s.LocalInterface)
	if s.Remote.IsValid() {
		subject = fmt.Sprintf("link %s to %s", end(s.Local, s.LocalInterface), end(s.Remote, s.RemoteInterface))
	}
	if s.Algorithm.Present {
		subject += fmt.Sprintf(" algorithm %d", s.Algorithm.Value)
	}
	return subject
}
