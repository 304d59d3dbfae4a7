package wire

import (
	"slices"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
)

// noAttributes stands for those of a path on which no PCE has set any.
var noAttributes pceattr.Attributes

// echo is the decoded form of [pceattr.Attributes.Echo].
type echo struct {
	bindings []pcep.Binding
	group    *pcep.Association
	// routes run parallel to the path's lists, or are nil.
	routes     []*pcep.ERO
	attributes pcep.Attributes
}

func echoOf(pce *pceattr.Attributes) (e echo) {
	if pce == nil || len(pce.Echo) == 0 {
		return e
	}
	message, err := pcep.Parse(pce.Echo)
	if err != nil || message.Type != pcep.MsgReport {
		return e
	}
	entry := message.Entries()[0]
	if entry.LSP != nil {
		e.bindings = slices.Collect(pcep.All[pcep.Binding](entry.LSP.TLVs))
	}
	if len(entry.Associations) > 0 {
		e.group = entry.Associations[0]
	}
	for _, path := range entry.Paths {
		e.routes = append(e.routes, path.ERO)
	}
	e.attributes = entry.Attributes
	return e
}

func (e *echo) encode() ([]byte, error) {
	a := e.attributes
	if len(e.bindings)+len(e.routes)+len(a.Metrics) == 0 && e.group == nil && a.LSPA == nil && a.Bandwidth == nil && a.IRO == nil {
		return nil, nil
	}
	entry := pcep.Entry{LSP: &pcep.LSP{}, Attributes: a, Associations: []*pcep.Association{e.group}}
	for _, binding := range e.bindings {
		entry.LSP.TLVs = append(entry.LSP.TLVs, binding)
	}
	for _, route := range e.routes {
		entry.Paths = append(entry.Paths, pcep.Path{ERO: route})
	}
	encoded, err := pcep.NewMessage(pcep.MsgReport, entry).MarshalBinary()
	if err != nil {
		return nil, pcep.ErrUnacceptableParameters.Errorf("the LSP could not be reported: %w", err)
	}
	return encoded, nil
}

// TrimEcho returns an echo without the parts that reports do not repeat.
func TrimEcho(encoded []byte) ([]byte, error) {
	echoed := echoOf(&pceattr.Attributes{Echo: encoded})
	return echoed.encode()
}
