package labpce

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pccd/pccd/pcep"
)

// printer writes timed events from several goroutines, each in one piece.
type printer struct {
	mu sync.Mutex
	w  io.Writer
}

const (
	timeLayout = "15:04:05.000 "
	indent     = "\n               "
)

func newPrinter(w io.Writer) *printer {
	if w == nil {
		w = io.Discard
	}
	return &printer{w: w}
}

func (p *printer) printf(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fmt.Fprintf(p.w, "%s%s\n", time.Now().Format(timeLayout), fmt.Sprintf(format, args...))
}

// message prints m. names remembers what the session's PLSP-IDs are called.
func (p *printer) message(m pcep.Message, names map[uint32]string) {
	for _, e := range m.Entries() {
		switch {
		case e.Err != nil:
			p.printf("faulty %v: %v", m.Type, e.Err)
		case m.Type == pcep.MsgRequest:
			p.printf("request %d for a path from %v to %v", e.RP.RequestID, e.EndPoints.Source, e.EndPoints.Destination)
		case m.Type == pcep.MsgReply && e.NoPath != nil:
			p.printf("reply %d: no path", e.RP.RequestID)
		case m.Type == pcep.MsgReply:
			p.printf("reply %d:%s", e.RP.RequestID, describePaths(e.Paths))
		case m.Type != pcep.MsgReport:
			p.printf("ignored a %v from the PCC", m.Type)
		case e.LSP.ID == 0:
			p.printf("synchronized")
		default:
			if name, ok := pcep.Find[pcep.SymbolicName](e.LSP.TLVs); ok {
				names[e.LSP.ID] = string(name)
			}
			p.printf("report %s", describeReport(names[e.LSP.ID], e))
		}
	}
	for _, o := range m.Objects {
		switch o := o.(type) {
		case *pcep.ErrorObject:
			p.printf("PCErr: %v", o.Code)
		case *pcep.Notification:
			p.printf("notification: %v", o.Code)
		}
	}
}

func describeOpen(o *pcep.Open) string {
	var parts []string
	if setup, ok := pcep.Find[pcep.SetupTypeCapability](o.TLVs); ok {
		for _, t := range setup.Types {
			parts = append(parts, t.String())
		}
	}
	if _, ok := pcep.Find[pcep.SRPolicyCapability](o.TLVs); ok {
		parts = append(parts, "SR Policy")
	}
	multipath, ok := pcep.Find[pcep.MultipathCapability](o.TLVs)
	if !ok {
		return strings.Join(append(parts, "no multipath"), ", ")
	}
	limit := "any number of"
	if multipath.MaxPaths != 0 {
		limit = fmt.Sprint("up to ", multipath.MaxPaths)
	}
	flags := slices.DeleteFunc(slices.Sorted(maps.Keys(multipathFlags)), func(name string) bool {
		return multipath.Flags&multipathFlags[name] == 0
	})
	return strings.Join(append(parts, fmt.Sprintf("%s paths %v", limit, flags)), ", ")
}

// policyOf returns the policy that a report's association names.
func policyOf(e pcep.Entry) (pcep.PolicyID, bool) {
	for _, a := range e.Associations {
		if id, ok := pcep.Find[pcep.PolicyID](a.TLVs); ok {
			return id, true
		}
		if id, ok := pcep.Find[pcep.JuniperPolicyID](a.TLVs); ok {
			return pcep.PolicyID(id), true
		}
	}
	return pcep.PolicyID{}, false
}

func describeReport(name string, e pcep.Entry) string {
	// The name is the peer's, so it is quoted unless it is plainly harmless.
	if quoted := strconv.Quote(name); name == "" || strings.Contains(name, " ") || quoted != `"`+name+`"` {
		name = quoted
	}
	head := fmt.Sprintf("%s (PLSP-ID %d): ", name, e.LSP.ID)
	if e.LSP.Flags&pcep.LSPRemove != 0 {
		return head + "removed"
	}
	parts := []string{e.LSP.State.String()}
	add := func(format string, args ...any) { parts = append(parts, fmt.Sprintf(format, args...)) }
	if e.LSP.Flags&pcep.LSPDelegate != 0 {
		add("delegated")
	}
	if id, ok := policyOf(e); ok {
		add("color %d to %v", id.Color, id.Endpoint)
	}
	for _, a := range e.Associations {
		if preference, ok := pcep.Find[pcep.Preference](a.TLVs); ok {
			add("preference %d", preference)
		}
	}
	for vendor := range pcep.All[*pcep.VendorInformation](e.Other) {
		if color, ok := vendor.CiscoColor(); ok {
			add("color %d", color)
		}
	}
	for _, t := range e.LSP.TLVs {
		switch t := t.(type) {
		case pcep.Binding:
			if t.Empty || t.Flags&pcep.BindingRemove != 0 {
				continue
			}
			if t.SID.IsValid() {
				add("binding SID %v", t.SID)
			} else {
				add("binding SID %d", t.Label)
			}
		case pcep.CiscoBinding:
			add("binding SID %d", t.Label)
		case pcep.Invalidation:
			if t.Oper&pcep.InvalidationDrop != 0 {
				add("dropping traffic")
			}
		case pcep.LSPErrorCode:
			add("error: %v", t)
		}
	}
	return head + strings.Join(parts, ", ") + describePaths(e.Paths)
}

func describePaths(paths []pcep.Path) string {
	var b strings.Builder
	for _, p := range paths {
		b.WriteString(indent + "path")
		if p.Attrib != nil {
			describeAttrib(&b, p.Attrib)
		}
		for i, hop := range p.ERO.Hops {
			if i == 0 {
				b.WriteString(":")
			}
			b.WriteString(" " + describeHop(hop))
		}
	}
	return b.String()
}

func describeAttrib(b *strings.Builder, a *pcep.PathAttrib) {
	fmt.Fprintf(b, " %d %v", a.ID, a.State)
	if a.Flags&pcep.PathReverse != 0 {
		b.WriteString(", reverse")
	}
	for _, t := range a.TLVs {
		switch t := t.(type) {
		case pcep.Weight:
			fmt.Fprintf(b, ", weight %d", t)
		case pcep.Color:
			fmt.Fprintf(b, ", color %d", t)
		case pcep.ForwardClass:
			fmt.Fprintf(b, ", class %d", t.Class())
		case pcep.OppositePath:
			fmt.Fprintf(b, ", opposite %d", t.PathID)
		case pcep.Backup:
			if t.Flags&pcep.BackupPure != 0 {
				b.WriteString(", backup")
			} else {
				fmt.Fprintf(b, ", backups %v", t.PathIDs)
			}
		}
	}
}

func describeHop(hop pcep.Subobject) string {
	switch hop := hop.(type) {
	case *pcep.SRv6Hop:
		return cmp.Or(hop.SID, hop.NAI.Local).String()
	case *pcep.SRHop:
		if label, ok := hop.Label(); ok {
			return fmt.Sprint(label)
		}
		if hop.Flags&pcep.SRNoSID != 0 {
			return hop.NAI.Local.String()
		}
		return fmt.Sprintf("index(%d)", hop.SID)
	}
	return "(not a segment)"
}
