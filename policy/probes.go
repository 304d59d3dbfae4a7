package policy

import "slices"

func probeFor(p *path, index int, start Start, setting ListSetting) Probe {
	list := &p.current.Lists[index]
	probe := Probe{Key: p.keys[index], Path: p.current.Ref, ID: list.ID, Segments: start.Pushed(list.Segments), Via: start.Via}
	probe.Reverse = reverseList(list, p.current.Lists)
	if back := setting.ReverseSegments; probe.Reverse == nil && len(back) > 0 && back[0].plane == list.Segments[0].plane {
		probe.Reverse = back
	}
	return probe
}

// reverseList finds the reverse list that a loopback probe returns on: an opposite
// of the list or, as RFC 10067 makes the mapping optional, a sole unmapped one.
func reverseList(list *List, lists []List) []Segment {
	var unmapped [][]Segment
	for i := range lists {
		back := &lists[i]
		if back.Role != Reverse || !shapeFault(back).IsZero() || back.Segments[0].plane != list.Segments[0].plane {
			continue
		}
		if slices.ContainsFunc(list.Opposites, func(o Opposite) bool { return o.ID == back.ID }) {
			return back.Segments
		}
		if len(back.Opposites) == 0 {
			unmapped = append(unmapped, back.Segments)
		}
	}
	if len(list.Opposites) == 0 && len(unmapped) == 1 {
		return unmapped[0]
	}
	return nil
}

func isProbeOf(list ListKey) func(Probe) bool {
	return func(probe Probe) bool { return probe.Key == list }
}

func (p *Probe) sameRoundTrip(other *Probe) bool {
	return p.Via == other.Via && slices.Equal(p.Segments, other.Segments) && slices.Equal(p.Reverse, other.Reverse)
}

// queueProbes records how a policy's probes differ from those before.
func (r *RIB) queueProbes(e *entry, before []Probe) {
	if len(before)+len(e.probes) == 0 {
		return
	}
	if r.pending.probes == nil {
		r.pending.probes = map[ListKey]*Probe{}
	}
	previous := make(map[ListKey]*Probe, len(before))
	for i := range before {
		previous[before[i].Key] = &before[i]
	}
	for i, probe := range e.probes {
		if old := previous[probe.Key]; old == nil || !old.sameRoundTrip(&probe) {
			r.pending.probes[probe.Key] = &e.probes[i]
		}
		delete(previous, probe.Key)
	}
	for key := range previous {
		r.pending.probes[key] = nil
		delete(e.dead, key)
	}
}
