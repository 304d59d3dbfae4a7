package ebpf

import (
	"errors"
	"strings"

	"github.com/pccd/pccd/dataplane/internal/hook"
)

// sweepPrograms detaches all that this process has not attached.
func (d *Datapath) sweepPrograms() error {
	err := detachAll(func(at attachment, name string) bool {
		return d.links.attached[at] != 0 && (d.hasLoaded(name) || name == filterName(at.hook, d.maps.generation))
	})
	if err != nil {
		return err
	}
	if d.notAdopted != nil {
		// Our filters that ran behind the earlier ones can now move to tcx.
		d.reattach()
	}
	markers, err := hook.ReadMarkers()
	if err != nil {
		return err
	}
	return markers.Remove(func(marker hook.Filter) bool {
		return strings.HasPrefix(marker.Name, programMarkerPrefix) && !d.hasLoaded(marker.Name)
	})
}

// detachAll takes pccd's programs off every link, but for those to keep. A
// program goes by the name of its filter or its marker.
func detachAll(keep func(at attachment, name string) bool) error {
	links, errLinks := hook.Links()
	markers, errMarkers := hook.ReadMarkers()
	if err := errors.Join(errLinks, errMarkers); err != nil {
		return err
	}
	var errs []error
	for _, link := range links {
		index := link.Attrs().Index
		stale := func(hookName string, program uint32) bool {
			return markers.Find(programMarker(program)) != nil && !keep(attachment{index, hookName}, programMarker(program))
		}
		if stale(hookXDP, hook.XDPOf(link).Program) {
			errs = append(errs, hook.RemoveXDP(link))
		}
		for hookName, tc := range tcHooks {
			tcx := attachment{index, hookName}.tcx()
			programs, _, err := tcx.Programs()
			errs = append(errs, err)
			for _, program := range programs {
				if stale(hookName, program) {
					errs = append(errs, tcx.Remove(program))
				}
			}
			filters, err := hook.List(link, tc.direction)
			if err == nil {
				// An ingress qdisc lists its filters under both directions.
				err = filters.Remove(func(filter hook.Filter) bool {
					return strings.HasPrefix(filter.Name, hookName) && !keep(attachment{index, hookName}, filter.Name)
				})
			}
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}
