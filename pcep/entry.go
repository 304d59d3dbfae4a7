package pcep

// Entry is what a PCRpt, PCUpd or PCInitiate says about one LSP, or a PCReq or
// PCRep about one request. Absent objects are nil; where one repeats that may
// not, the first counts and the others go to Other.
type Entry struct {
	SRP          *SRP
	RP           *RP
	LSP          *LSP
	EndPoints    *EndPoints
	NoPath       *NoPath
	Associations []*Association
	Paths        []Path
	// Attributes are the intended ones, of the whole LSP.
	Attributes
	Recorded []RecordedPath
	// Actual holds the bandwidth and metrics that a PCRpt gives before its first RRO.
	// NewMessage writes it only in a PCRpt or PCUpd.
	Actual        Attributes
	LoadBalancing *LoadBalancing
	// Other holds the remaining objects in wire order: vendor, SVEC, XRO, OF, unknown and malformed ones.
	Other []Object

	// Err is the entry's first fault, wrapping the ErrorCode that answers it.
	// The fields above still hold all that could be read. Whether an entry with
	// no path is a fault depends on what it asks, and is left to the caller.
	Err error
}

// Attributes are the constraints or properties of an LSP or a path.
type Attributes struct {
	LSPA      *LSPA
	Bandwidth *Bandwidth
	Metrics   []*Metric
	IRO       *IRO
}

// Path is one intended path.
type Path struct {
	Attrib *PathAttrib // nil for a bare ERO
	ERO    *ERO
	// Attributes follow their path in a PCRep, the only message to have them per path.
	Attributes *Attributes
}

// RecordedPath is one path in use.
type RecordedPath struct {
	Attrib    *PathAttrib // nil for a bare RRO
	RRO       *RRO
	Bandwidth *Bandwidth // in a PCReq only
}

// NewMessage returns a PCRpt, PCUpd, PCInitiate, PCReq or PCRep that holds the
// entries' objects in the order of that message's grammar. Objects for which
// the grammar has no place go last; nothing is left out.
func NewMessage(typ MessageType, entries ...Entry) Message {
	size := 0
	for i := range entries {
		e := &entries[i]
		size += 3 + len(e.Associations) + 2*(len(e.Paths)+len(e.Recorded)) + len(e.Other)
	}
	objects := make([]Object, 0, size)
	for i := range entries {
		for svec := range All[*SVEC](entries[i].Other) {
			objects = append(objects, svec)
		}
	}
	for i := range entries {
		objects = entries[i].appendObjects(objects, typ)
	}
	return Message{Type: typ, Objects: objects}
}

func (e *Entry) appendObjects(list []Object, typ MessageType) []Object {
	list = appendSet(appendSet(list, e.SRP), e.RP)
	switch typ {
	case MsgRequest:
		list = appendSet(appendSet(list, e.EndPoints), e.LSP)
		list = appendSet(appendSet(appendSet(list, e.LSPA), e.Bandwidth), e.Metrics...)
		list = e.appendRecorded(appendSet(list, e.Associations...))
		list = e.appendPaths(appendSet(appendSet(list, e.IRO), e.NoPath))
	case MsgReply:
		list = appendSet(appendSet(appendSet(list, e.LSP), e.NoPath), e.Associations...)
		list = e.appendPaths(e.appendAttributes(list))
		list = e.appendRecorded(appendSet(list, e.EndPoints))
	case MsgInitiate:
		// Here alone, associations follow the path (RFC 8697 section 6.3.1).
		list = e.appendPaths(appendSet(appendSet(list, e.LSP), e.EndPoints))
		list = e.appendAttributes(appendSet(list, e.Associations...))
		list = e.appendRecorded(appendSet(list, e.NoPath))
	default:
		list = appendSet(appendSet(appendSet(list, e.LSP), e.Associations...), e.EndPoints)
		list = e.appendRecorded(e.Actual.appendAttributes(e.appendPaths(list)))
		list = appendSet(e.appendAttributes(list), e.NoPath)
	}
	list = appendSet(list, e.LoadBalancing)
	for _, o := range e.Other {
		if _, ok := o.(*SVEC); !ok {
			list = append(list, o)
		}
	}
	return list
}

func (e *Entry) appendPaths(list []Object) []Object {
	for _, p := range e.Paths {
		list = appendSet(appendSet(list, p.Attrib), p.ERO)
		if p.Attributes != nil {
			list = p.Attributes.appendAttributes(list)
		}
	}
	return list
}

func (e *Entry) appendRecorded(list []Object) []Object {
	for _, p := range e.Recorded {
		list = appendSet(appendSet(appendSet(list, p.Attrib), p.RRO), p.Bandwidth)
	}
	return list
}

func (a *Attributes) appendAttributes(list []Object) []Object {
	return appendSet(appendSet(appendSet(appendSet(list, a.LSPA), a.Bandwidth), a.Metrics...), a.IRO)
}

// appendSet appends the objects that are not nil.
func appendSet[T any, P interface {
	*T
	Object
}](list []Object, objects ...P) []Object {
	for _, o := range objects {
		if o != nil {
			list = append(list, o)
		}
	}
	return list
}
