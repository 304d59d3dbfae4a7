package config

import "github.com/pccd/pccd/policy"

// maxSegments is the most that the one-octet depth of PCEP can describe.
const maxSegments = 255

// segments reads a list of one plane, and those of it that must be verified.
func (l *loader) segments(v value) (segments, verify []policy.Segment) {
	if v.count() > maxSegments {
		v.fail("has more than %d segments", maxSegments)
		return nil, nil
	}
	if v.count() > 0 {
		segments = make([]policy.Segment, 0, v.count())
	}
	for item := range v.items() {
		segment, verified := l.segment(item)
		if !segment.IsValid() {
			continue
		}
		if len(segments) > 0 && segment.Plane() != segments[0].Plane() {
			item.fail("a list cannot mix MPLS labels and SRv6 SIDs")
			continue
		}
		segments = append(segments, segment)
		if verified {
			verify = append(verify, segment)
		}
	}
	if len(segments) > 0 && segments[0].Plane() == policy.SRv6 {
		l.needIPv6(v)
	}
	return segments, verify
}

// segment reads a label or SID, plain or as {sid or index, verify}.
func (l *loader) segment(v value) (segment policy.Segment, verify bool) {
	if !v.isMapping() {
		return v.sid(), false
	}
	s := v.section()
	defer s.close()
	sid, index := s.get("sid"), s.get("index")
	verify = s.get("verify").boolean(false)
	switch {
	case sid.present() == index.present():
		v.fail("needs either sid or index")
	case sid.present():
		segment = sid.sid()
	case l.srgb == policy.LabelRange{}:
		index.fail("a label index needs headend.srgb")
	default:
		segment = policy.Label(l.srgb.First + number(index, 0, l.srgb.Last-l.srgb.First, 0))
	}
	return segment, verify
}

// needIPv6 reports, once, SRv6 on a headend that has no source address for it.
func (l *loader) needIPv6(v value) {
	if l.address4.IsValid() && !l.config.Dataplane.Source.IsValid() && !l.toldOfSource {
		l.toldOfSource = true
		v.fail("SRv6 needs an IPv6 address in headend.address or dataplane.srv6_source")
	}
}
