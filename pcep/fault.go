package pcep

import (
	"cmp"
	"fmt"
	"slices"
)

// Err returns the first fault inside the message's objects, wrapping the
// [ErrorCode] that answers it, or nil. For messages about LSPs, [Entry.Err]
// says the same for each request and checks the grammar too.
func (m Message) Err() error {
	if !m.Type.Known() {
		return ErrUnknownMessage.Errorf("%v", m.Type)
	}
	for _, o := range m.Objects {
		if err := objectFault(o); err != nil {
			return err
		}
	}
	return nil
}

func objectFault(o Object) error {
	var err error
	switch o := o.(type) {
	case *MalformedObject:
		return o.Err
	case *UnknownObject:
		return o.fault()
	case *ERO:
		err = routeFault(o.Hops, ErrEROMixed, ErrSRv6EROMixed)
	case *RRO:
		err = routeFault(o.Hops, ErrRROMixed, ErrSRv6RROMixed)
	case *IRO:
		err = hopFault(o.Hops)
	case *XRO:
		err = hopFault(o.Hops)
	default:
		err = tlvFault(TLVs(o))
	}
	if err != nil {
		class, _ := o.Kind()
		return fmt.Errorf("%v: %w", class, err)
	}
	return nil
}

// TLVs returns the TLVs of any object, or nil for a kind that has none.
func TLVs(o Object) []TLV {
	switch o := o.(type) {
	case *SRP:
		return o.TLVs
	case *LSP:
		return o.TLVs
	case *PathAttrib:
		return o.TLVs
	case *Association:
		return o.TLVs
	case *Open:
		return o.TLVs
	case *RP:
		return o.TLVs
	case *NoPath:
		return o.TLVs
	case *LSPA:
		return o.TLVs
	case *Notification:
		return o.TLVs
	case *ErrorObject:
		return o.TLVs
	case *Close:
		return o.TLVs
	case *ObjectiveFunction:
		return o.TLVs
	}
	return nil
}

// fault is nil for an object that may be skipped. RFC 5440 lets the P flag
// decide, but stateful PCEs leave it clear even on objects without which a
// request means something else (RFC 8231 section 6.2).
func (o *UnknownObject) fault() error {
	essential := slices.Contains([]Class{
		ClassOpen, ClassRP, ClassSRP, ClassLSP, ClassEndPoints, ClassERO, ClassAssociation, ClassPathAttrib,
	}, o.Class)
	switch {
	case !o.Process && !essential:
		return nil
	case classes[o.Class].parse == nil:
		return ErrUnknownClass.Errorf("%v", o.Class)
	}
	return ErrUnknownObjectType.Errorf("%v object of type %d", o.Class, o.Type)
}

func tlvFault(tlvs []TLV) error {
	for _, t := range tlvs {
		switch t := t.(type) {
		case MalformedTLV:
			return fmt.Errorf("%v: %w", t.Type, t.Err)
		case SetupTypeCapability:
			// A sub-TLV whose setup type is not listed is ignored (RFC 8408 section 3).
			for sub := range All[MalformedTLV](t.SubTLVs) {
				if sub.Type == tlvSRCapability && slices.Contains(t.Types, SetupSRMPLS) ||
					sub.Type == tlvSRv6Capability && slices.Contains(t.Types, SetupSRv6) {
					return fmt.Errorf("%v: %w", sub.Type, sub.Err)
				}
			}
		}
	}
	return nil
}

func hopFault(hops []Subobject) error {
	for i, hop := range hops {
		if malformed, ok := hop.(*MalformedSubobject); ok {
			return fmt.Errorf("hop %d: %w", i+1, malformed.Err)
		}
	}
	return nil
}

// routeFault also requires a route's segments to be of one kind. Where SR-MPLS
// and SRv6 meet, the first segment decides which of the two errors applies.
func routeFault(hops []Subobject, mixedSR, mixedSRv6 ErrorCode) error {
	if err := hopFault(hops); err != nil {
		return err
	}
	var (
		sr, srv6     int
		mixed        ErrorCode
		form         SRFlags
		inconsistent bool
	)
	for _, hop := range hops {
		switch hop := hop.(type) {
		case *SRHop:
			next := hop.Flags & (SRLabel | SRNoSID)
			inconsistent = inconsistent || sr > 0 && next != form
			sr++
			form = next
			mixed = cmp.Or(mixed, mixedSR)
		case *SRv6Hop:
			srv6++
			mixed = cmp.Or(mixed, mixedSRv6)
		}
	}
	switch {
	case mixed != 0 && max(sr, srv6) != len(hops):
		return mixed
	case inconsistent:
		return ErrInconsistentSIDs
	}
	return nil
}
