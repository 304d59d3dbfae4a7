package pcep

import "cmp"

// Entries groups the objects of a PCRpt, PCUpd, PCInitiate, PCReq or PCRep by
// LSP or request, and returns nil for other messages. A message without objects
// has one entry, whose Err names what is missing. Within an entry the order is
// free, except that a PATH-ATTRIB must directly precede its route.
func (m Message) Entries() []Entry {
	switch m.Type {
	case MsgReport, MsgUpdate, MsgInitiate, MsgRequest, MsgReply:
	default:
		return nil
	}
	var entries []Entry
	for rest := m.Objects; len(rest) > 0 || entries == nil; {
		n, routes := entryLen(rest, m.Type)
		entries = append(entries, Entry{})
		entries[len(entries)-1].fill(rest[:n], routes, m.Type)
		rest = rest[n:]
	}
	return entries
}

// entryLen counts the objects of the first entry, and the EROs among them.
// It goes by class, so that a malformed object still starts its own entry.
func entryLen(objects []Object, typ MessageType) (n, routes int) {
	stateless := typ == MsgRequest || typ == MsgReply
	var started, hasLSP bool
	for i, o := range objects {
		switch class, _ := o.Kind(); {
		case class == ClassERO:
			routes++
		case stateless && class == ClassRP, !stateless && class == ClassSRP:
			if started {
				return i, routes
			}
			started = true
		case !stateless && class == ClassLSP:
			if hasLSP {
				return i, routes
			}
			started, hasLSP = true, true
		}
	}
	return len(objects), routes
}

func (e *Entry) fill(objects []Object, routes int, typ MessageType) {
	if routes > 0 {
		e.Paths = make([]Path, 0, routes)
	}
	var attrib *PathAttrib // waiting for its route
	for _, o := range objects {
		e.fail(objectFault(o))
		switch o := o.(type) {
		case *ERO:
			e.Paths = append(e.Paths, Path{Attrib: attrib, ERO: o})
			attrib = nil
			continue
		case *RRO:
			if typ == MsgReport && e.Recorded == nil {
				e.Actual.Bandwidth, e.Actual.Metrics = e.Bandwidth, e.Metrics
				e.Bandwidth, e.Metrics = nil, nil
			}
			e.Recorded = append(e.Recorded, RecordedPath{Attrib: attrib, RRO: o})
			attrib = nil
			continue
		}
		e.failIfWaiting(attrib)
		attrib, _ = o.(*PathAttrib)
		if attrib != nil {
			continue
		}
		if !e.store(o, typ) {
			e.Other = append(e.Other, o)
		}
	}
	e.failIfWaiting(attrib)
	e.fail(e.grammarFault(typ))
}

func (e *Entry) fail(err error) { e.Err = cmp.Or(e.Err, err) }

func (e *Entry) failIfWaiting(attrib *PathAttrib) {
	if attrib != nil {
		e.fail(ErrMissingERO.Errorf("no route follows the PATH-ATTRIB of path %d", attrib.ID))
		e.Other = append(e.Other, attrib)
	}
}

// store puts o in its field, unless it has none or that is taken.
func (e *Entry) store(o Object, typ MessageType) bool {
	switch o := o.(type) {
	case *SRP:
		return setOnce(&e.SRP, o)
	case *RP:
		return setOnce(&e.RP, o)
	case *LSP:
		return setOnce(&e.LSP, o)
	case *EndPoints:
		return setOnce(&e.EndPoints, o)
	case *NoPath:
		return setOnce(&e.NoPath, o)
	case *LoadBalancing:
		return setOnce(&e.LoadBalancing, o)
	case *Association:
		e.Associations = append(e.Associations, o)
		return true
	case *LSPA:
		return setOnce(&e.attributes(typ).LSPA, o)
	case *IRO:
		return setOnce(&e.attributes(typ).IRO, o)
	case *Metric:
		a := e.attributes(typ)
		a.Metrics = append(a.Metrics, o)
		return true
	case *Bandwidth:
		if typ == MsgRequest && len(e.Recorded) > 0 {
			return setOnce(&e.Recorded[len(e.Recorded)-1].Bandwidth, o)
		}
		return setOnce(&e.attributes(typ).Bandwidth, o)
	}
	return false
}

// attributes returns those that an attribute object read now belongs to.
func (e *Entry) attributes(typ MessageType) *Attributes {
	if typ != MsgReply || len(e.Paths) == 0 {
		return &e.Attributes
	}
	last := &e.Paths[len(e.Paths)-1]
	if last.Attributes == nil {
		last.Attributes = new(Attributes)
	}
	return last.Attributes
}

func setOnce[T any](field **T, o *T) bool {
	if *field != nil {
		return false
	}
	*field = o
	return true
}

func (e *Entry) grammarFault(typ MessageType) error {
	switch {
	case (typ == MsgRequest || typ == MsgReply) && e.RP == nil:
		return ErrMissingRP
	case typ == MsgRequest && e.EndPoints == nil:
		return ErrMissingEndPoints
	case typ == MsgRequest || typ == MsgReply: // RFC 5440 lets a reply hold several bare EROs
		return nil
	case typ != MsgReport && e.SRP == nil:
		return ErrMissingSRP
	case e.LSP == nil:
		return ErrMissingLSP
	}
	for i, p := range e.Paths {
		if p.Attrib == nil && len(e.Paths) > 1 {
			return ErrMalformedObject.Errorf("ERO %d of %d has no PATH-ATTRIB", i+1, len(e.Paths))
		}
	}
	return nil
}
