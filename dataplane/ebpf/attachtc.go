package ebpf

// The tc programs go on tcx wherever the kernel has it, and are filters elsewhere.
//
// A program takes another's place by joining it on the link, and the other then goes.
// So no packet is missed, and one that meets both is counted once: the ingress
// program leaves a note on it for any other with the same counters.

import (
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/pccd/pccd/dataplane/internal/hook"
	"github.com/pccd/pccd/dataplane/internal/objects"
)

var tcHooks = map[string]struct {
	direction hook.Direction
	program   string
}{
	hookIngress: {hook.Ingress, objects.BPFProgPccdIngress},
	hookEgress:  {hook.Egress, objects.BPFProgPccdEgress},
}

func (at attachment) tcx() hook.TCX {
	return hook.TCX{Link: at.link, Direction: tcHooks[at.hook].direction}
}

// filterName tells a generation's filters from those with other maps.
func filterName(hookName string, generation uint32) string {
	return fmt.Sprintf("%s:%d", hookName, generation)
}

// EgressAddsQdisc reports whether the egress program would need a new qdisc on a
// link. Adding one drops what the link sends for some milliseconds.
func (d *Datapath) EgressAddsQdisc(link int) bool {
	if _, hasTCX, _ := hook.TCXEgress(link); hasTCX {
		return false
	}
	has, err := hook.HasQdisc(link)
	return err != nil || !has
}

// tcHook is what pccd has on one tc hook of a link.
type tcHook struct {
	attachment
	filters *hook.Filters
	hasTCX  bool
	// programs are those on tcx, in the order in which they run.
	programs []uint32
}

// isOurs is needed because an ingress qdisc lists its filters under both directions.
func (h tcHook) isOurs(filter hook.Filter) bool { return strings.HasPrefix(filter.Name, h.hook) }

func (a *attacher) readTC(link netlink.Link, at attachment) (h tcHook, err error) {
	h.attachment = at
	h.programs, h.hasTCX, err = at.tcx().Programs()
	if err != nil {
		return h, err
	}
	h.programs = slices.DeleteFunc(h.programs, func(id uint32) bool { return !a.owns(id) && id != a.links.onTCX[at] })
	h.filters, err = hook.List(link, tcHooks[at.hook].direction)
	return h, err
}

func (a *attacher) attachTC(link netlink.Link, hookName string, wanted bool) {
	at := attachment{link.Attrs().Index, hookName}
	if !wanted && a.links.attached[at] == 0 {
		return
	}
	h, err := a.readTC(link, at)
	if err == nil && wanted {
		err = a.putTC(h)
	} else if err == nil {
		err = a.removeTC(h)
	}
	// Of a removal only a failure is reported, and the next pass tries again.
	if wanted || err != nil {
		a.record(link, hookName, err)
	}
}

func (a *attacher) removeTC(h tcHook) error {
	for _, id := range h.programs {
		if err := h.tcx().Remove(id); err != nil {
			return err
		}
	}
	if err := h.filters.Remove(h.isOurs); err != nil {
		return err
	}
	a.links.forget(h.attachment)
	return nil
}

func (a *attacher) putTC(h tcHook) error {
	program, err := a.program(programKey{name: tcHooks[h.hook].program})
	if err != nil {
		return err
	}
	// An earlier process's program is needed only for tables that we could not read.
	// It stays until the sweep, and ours must run after it to have the last word.
	isNeeded := func(old hook.Filter) bool {
		return a.notAdopted != nil && h.isOurs(old) &&
			old.Name != filterName(h.hook, a.maps.generation) && old.Name != filterName(h.hook, a.links.attached[h.attachment])
	}
	isFilter := slices.ContainsFunc(h.filters.Ours, func(filter hook.Filter) bool { return filter.Program == program.id })
	wasThere := isFilter || slices.Contains(h.programs, program.id)

	// A filter of release 499eb48 knows nothing of the note, so on its way to tcx it
	// is first replaced where it is, in one step.
	if !isFilter && (!h.hasTCX || slices.ContainsFunc(h.filters.Ours, h.isOurs)) {
		superseded := func(old hook.Filter) bool { return h.isOurs(old) && !isNeeded(old) }
		if err := h.filters.Put(filterName(h.hook, a.maps.generation), program.FD(), superseded); err != nil {
			return err
		}
		if err := h.filters.Reread(); err != nil {
			return err
		}
	}
	if h.hasTCX && !slices.ContainsFunc(h.filters.Ours, isNeeded) {
		if err := a.putTCX(h); err != nil {
			return err
		}
	}
	if !wasThere && a.links.attached[h.attachment] == a.maps.generation {
		a.repaired++
	}
	a.links.attached[h.attachment] = a.maps.generation
	return nil
}

func (a *attacher) putTCX(h tcHook) error {
	program, err := a.markedProgram(tcHooks[h.hook].program)
	if err != nil {
		return err
	}
	if !slices.Contains(h.programs, program.id) {
		var last uint32
		if len(h.programs) > 0 {
			last = h.programs[len(h.programs)-1]
		}
		if err := h.tcx().Add(program.Program, last); err != nil {
			return err
		}
	}
	for _, id := range h.programs {
		isNeeded := a.notAdopted != nil && h.hook == hookIngress && id != a.links.onTCX[h.attachment]
		if id == program.id || isNeeded {
			continue
		}
		if err := h.tcx().Remove(id); err != nil {
			return err
		}
	}
	a.links.onTCX[h.attachment] = program.id
	at := h.tcx()
	a.links.checks.add(func() bool {
		programs, _, err := at.Programs()
		return err == nil && slices.Contains(programs, program.id)
	})
	return h.filters.Remove(h.isOurs)
}
