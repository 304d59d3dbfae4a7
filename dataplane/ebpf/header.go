package ebpf

import (
	"encoding/binary"
	"hash/fnv"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
)

// MaxOverhead is the most bytes that XDP and the program of [Datapath.Tunnel]
// push: 13 SIDs, or 14 reduced. The tunnel device pushes 64 SIDs.
const MaxOverhead = objects.MaxShortHeader

const (
	ipv6HeaderSize = 40
	srhFixedSize   = 8
	sidSize        = 16
	labelSize      = 4
	routingTypeSRH = 4
	outerHopLimit  = 64
)

// Overhead is the size of the header for segments, without an explicit null.
func Overhead(segments []policy.Segment, reduced bool) int {
	if len(segments) == 0 || segments[0].Plane() == policy.MPLS {
		return len(appendLabels(make([]byte, 0, 64), segments))
	}
	if listed := len(listedSIDs(segments, reduced)); listed > 0 {
		return ipv6HeaderSize + srhFixedSize + sidSize*listed
	}
	return ipv6HeaderSize
}

// listedSIDs are those that go in the SRH (RFC 8986 section 5.2). With none
// there is no SRH.
func listedSIDs(segments []policy.Segment, reduced bool) []policy.Segment {
	if reduced {
		return segments[1:]
	}
	return segments
}

// headerOf says what kind of member segments make, and the size of its header.
func headerOf(segments []policy.Segment, reduced bool) (kind uint8, size int) {
	size = Overhead(segments, reduced)
	switch plane := segments[0].Plane(); {
	case plane == policy.SRv6 && size <= objects.MaxHeader:
		return objects.MemberSRv6, size
	case plane == policy.MPLS && len(segments) <= objects.MaxListLabels:
		return objects.MemberMPLS, size
	}
	return objects.MemberTooLong, 0
}

// appendSRv6 writes an IPv6 header and SRH (RFC 8754 section 2). The programs
// fill in the traffic class, flow label, length and next headers.
func appendSRv6(header []byte, source netip.Addr, segments []policy.Segment, reduced bool) []byte {
	from, to := source.As16(), segments[0].SID().As16()
	header = append(header, 6<<4, 0, 0, 0, 0, 0, unix.IPPROTO_IPV6, outerHopLimit)
	header = append(append(header, from[:]...), to[:]...)
	listed := listedSIDs(segments, reduced)
	if len(listed) == 0 {
		return header
	}
	header = append(header, unix.IPPROTO_IPV6, byte(2*len(listed)), routingTypeSRH, byte(len(segments)-1), byte(len(listed)-1), 0, 0, 0)
	for i := len(listed) - 1; i >= 0; i-- {
		sid := listed[i].SID().As16()
		header = append(header, sid[:]...)
	}
	return header
}

// appendLabels leaves out implicit null, which never goes on the wire (RFC 3032
// section 2.1). The first label stays, since its hops replace it.
func appendLabels(header []byte, segments []policy.Segment) []byte {
	for i, segment := range segments {
		if i == 0 || segment.Label() != policy.ImplicitNull {
			header = binary.NativeEndian.AppendUint32(header, segment.Label())
		}
	}
	return header
}

// fingerprint recognises the same segments in another candidate path.
func fingerprint(segments []policy.Segment) uint64 {
	sum := fnv.New64a()
	var buffer [labelSize + sidSize]byte
	for _, segment := range segments {
		sid := segment.SID().As16()
		sum.Write(append(binary.BigEndian.AppendUint32(buffer[:0], segment.Label()), sid[:]...))
	}
	return sum.Sum64()
}
