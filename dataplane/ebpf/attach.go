package ebpf

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/dataplane/internal/objects"
)

// The hooks, as status names them.
const (
	hookIngress     = "tc-ingress"
	hookEgress      = "tc-egress"
	hookXDP         = "xdp"
	hookGenericXDP  = "xdp-generic"
	hookXDPTransmit = "xdp-transmit"
)

type attachment struct {
	link int
	hook string
}

// attacher is one pass over the links.
type attacher struct {
	*Datapath
	wanted   map[int]Interface
	present  map[int]netlink.Link
	markers  hook.Markers
	report   []dataplane.Attachment
	repaired int
	// generic holds the links that have our XDP program, and its mode there.
	generic map[int]bool
}

// Attach makes these the links that have programs. It changes only what
// differs, and counts the programs that someone had detached.
func (d *Datapath) Attach(links []Interface) (attachments []dataplane.Attachment, repaired int) {
	d.links.wanted = slices.Clone(links)
	d.links.checks.holds = nil
	a, err := d.newAttacher(links)
	if err != nil {
		return []dataplane.Attachment{{Hook: hookIngress, Error: err.Error()}}, 0
	}
	for old := range d.links.attached {
		if a.present[old.link] == nil {
			d.links.forget(old)
		} else if _, wanted := a.wanted[old.link]; !wanted {
			a.wanted[old.link] = Interface{Index: old.link}
		}
	}
	indexes := slices.Sorted(maps.Keys(a.wanted))
	// XDP comes first for its mode. It passes everything until its link is described.
	for _, index := range indexes {
		link := a.present[index]
		// The kernel will not change a link's program while a link above it has one.
		a.attachXDP(link, d.config.XDP && a.wanted[index].Ingress && !a.underIngress(link) && !a.aboveIngress(link))
	}
	if err := d.writeLinks(describeLinks(a.wanted, a.present, a.generic)); err != nil {
		a.report = append(a.report, dataplane.Attachment{Hook: hookIngress, Error: err.Error()})
	}
	for _, index := range indexes {
		link, want := a.present[index], a.wanted[index]
		// A port's packets come by again on its master, and must count once.
		a.attachTC(link, hookIngress, want.Ingress && !a.underIngress(link))
		a.attachTC(link, hookEgress, want.Egress)
	}
	a.allowSenders(indexes)
	exists := func(index int) bool { return a.present[index] != nil }
	if err := errors.Join(d.maps.keepPersisted(d.programs, a.markers), a.markers.ForgetLinks(exists), a.forgetIdlePrograms()); err != nil {
		a.report = append(a.report, dataplane.Attachment{Interface: "lo", Hook: hookIngress, Error: err.Error()})
	}
	return a.report, a.repaired
}

// reattach moves the links to a new generation's programs. What fails is tried
// again, and reported, by the next Attach.
func (d *Datapath) reattach() {
	if len(d.links.wanted) > 0 {
		d.Attach(d.links.wanted)
	}
}

func (d *Datapath) newAttacher(links []Interface) (*attacher, error) {
	if here, err := currentNamespace(); err != nil || here != d.maps.namespace {
		return nil, errors.Join(err, errors.New("this thread is not in the datapath's network namespace"))
	}
	present, errLinks := hook.Links()
	markers, errMarkers := hook.ReadMarkers()
	a := &attacher{Datapath: d, wanted: map[int]Interface{}, present: map[int]netlink.Link{}, markers: markers, generic: map[int]bool{}}
	for _, link := range present {
		a.present[link.Attrs().Index] = link
	}
	for _, link := range links {
		if a.present[link.Index] != nil {
			a.wanted[link.Index] = link
		}
	}
	return a, errors.Join(errLinks, errMarkers)
}

// underIngress reports whether a link is a port of an ingress link.
func (a *attacher) underIngress(link netlink.Link) bool {
	return isPort(link, a.present) && a.wanted[link.Attrs().MasterIndex].Ingress
}

// aboveIngress reports whether a link is stacked, as a VLAN is, on an ingress link.
func (a *attacher) aboveIngress(link netlink.Link) bool {
	const deepest = 8 // the kernel's limit
	for range deepest {
		// A veth gives its peer as its parent.
		if link.Type() == "veth" || link.Attrs().NetNsID >= 0 {
			break
		}
		link = a.present[link.Attrs().ParentIndex]
		if link == nil {
			break
		}
		if a.wanted[link.Attrs().Index].Ingress {
			return true
		}
	}
	return false
}

func (a *attacher) record(link netlink.Link, hookName string, err error) {
	entry := dataplane.Attachment{Interface: link.Attrs().Name, Hook: hookName}
	if err != nil {
		entry.Error = err.Error()
	}
	a.report = append(a.report, entry)
}

const programMarkerPrefix = "program:"

func programMarker(id uint32) string { return fmt.Sprint(programMarkerPrefix, id) }

func (d *Datapath) hasLoaded(name string) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(d.programs)), func(p *loadedProgram) bool { return programMarker(p.id) == name })
}

func (a *attacher) owns(program uint32) bool {
	return a.markers.Find(programMarker(program)) != nil || a.hasLoaded(programMarker(program))
}

// markedProgram returns a program that a later process will know for ours.
func (a *attacher) markedProgram(name string) (*loadedProgram, error) {
	program, err := a.program(programKey{name: name})
	if err == nil && a.markers.Find(programMarker(program.id)) == nil {
		err = hook.AddMarker(programMarker(program.id))
	}
	return program, err
}

// forgetIdlePrograms removes the markers of programs that no link has any more.
func (a *attacher) forgetIdlePrograms() error {
	idle := map[string]string{hookIngress: objects.BPFProgPccdIngress, hookEgress: objects.BPFProgPccdEgress, hookXDP: objects.BPFProgPccdXdp}
	for at := range a.links.attached {
		delete(idle, at.hook)
	}
	var errs []error
	for _, name := range idle {
		if program := a.programs[programKey{name: name}]; program != nil {
			errs = append(errs, a.markers.Remove(func(marker hook.Filter) bool { return marker.Name == programMarker(program.id) }))
		}
	}
	return errors.Join(errs...)
}

func (a *attacher) attachXDP(link netlink.Link, wanted bool) {
	at, old := attachment{link.Attrs().Index, hookXDP}, hook.XDPOf(link)
	ours := a.owns(old.Program)
	switch {
	case !wanted:
		if ours {
			if err := hook.RemoveXDP(link); err != nil {
				a.record(link, hookXDP, err)
				return
			}
		}
		delete(a.links.attached, at)
	case old.Program != 0 && !ours:
		a.record(link, hookXDP, errors.New("the link has someone else's XDP program"))
	case link.Attrs().EncapType != "ether":
		a.record(link, hookXDP, errors.New("XDP needs an Ethernet link"))
	default:
		generic, err := a.putXDP(link, at)
		if err == nil {
			a.generic[at.link] = generic
		}
		a.record(link, map[bool]string{false: hookXDP, true: hookGenericXDP}[generic], err)
	}
}

func (a *attacher) putXDP(link netlink.Link, at attachment) (generic bool, err error) {
	program, err := a.markedProgram(objects.BPFProgPccdXdp)
	if err != nil {
		return false, err
	}
	if err := a.setSender(presenceKey(at.link), true); err != nil {
		return false, fmt.Errorf("store link %d: %w", at.link, err)
	}
	if old := hook.XDPOf(link); old.Program == program.id {
		a.links.attached[at] = a.maps.generation
		return old.Generic, nil
	}
	generic, err = hook.PutXDP(link, program.FD())
	if err != nil {
		return false, fmt.Errorf("attach XDP: %w", err)
	}
	if a.links.attached[at] == a.maps.generation {
		a.repaired++
	}
	a.links.attached[at] = a.maps.generation
	return generic, nil
}

// allowSenders tells the XDP program where it may send from a driver.
func (a *attacher) allowSenders(indexes []int) {
	inDriver := slices.Contains(slices.Collect(maps.Values(a.generic)), false)
	for index, current := range a.links.senders {
		_, hooked := a.generic[int(index&^presenceBit)]
		needed := inDriver && a.wanted[int(index)].Underlay || index&presenceBit != 0 && hooked
		if current && !needed {
			if err := a.setSender(index, false); err != nil {
				a.report = append(a.report, dataplane.Attachment{Hook: hookXDPTransmit, Error: err.Error()})
			}
		}
	}
	for _, index := range indexes {
		if !inDriver || !a.wanted[index].Underlay {
			continue
		}
		link := a.present[index]
		generic, hooked := a.generic[index]
		sends := hook.SendsXDP(link, hooked && !generic)
		a.links.checks.add(func() bool { return hook.SendsXDP(link, hooked && !generic) == sends })
		err := a.setSender(uint32(index), sends)
		if err == nil && !sends {
			err = errors.New("the driver does not send XDP frames, so the stack carries this link's traffic; " +
				"list the link under interfaces or, for a veth, turn on GRO at its peer")
		}
		a.record(link, hookXDPTransmit, err)
	}
}
