// The parts of an SRv6 encapsulation that vary with the packet.
#pragma once

#include "select.h"

#define OUTER_HOP_LIMIT 64

// seg6 does not lower the TTL of a packet that it forwards (RFC 8986 section 5.1
// wants that). The ingress program tags tc_index with the right TTL and the egress
// program stores it, which stays right on a kernel that learns to do it itself.
#define TTL_NOTE 0x9c00
// With this bit the tag spares the egress program its two table lookups.
#define ONE_WAY_NOTE 0x200

// An outer packet comes by the egress program on each link that it is sent to, and
// on any link below that one. This tag says that it is finished and on its path.
// It outlasts a veth, so it differs between headends.
INLINE __u32 finished_note(const struct settings *settings)
{
	return 0x9d00 | settings->seed >> 56;
}

INLINE __be32 outer_flow_word(const struct flow *flow)
{
	return bpf_htonl(6 << 28 | flow->tos << 20 | hash_flow_label(flow->hash));
}

// complete_outer finishes a member's header, newly copied in front of a packet.
// The stored header names IPv6 as its payload even when an SRH follows, since
// that is how bpf_lwt_push_encap learns that GSO must look inside.
INLINE bool complete_outer(struct ipv6 *outer, void *end, __u32 header_len, const struct flow *flow)
{
	struct srh *srh = (void *)(outer + 1);
	__u8 payload = flow->family == FAMILY_IPV4 ? PROTO_IPV4 : PROTO_IPV6;

	if ((void *)(srh + 1) > end)
		return false;
	outer->flow = outer_flow_word(flow);
	outer->payload_length = bpf_htons(header_len - sizeof(*outer) + flow->length);
	outer->next = payload;
	if (header_len > sizeof(*outer)) {
		outer->next = PROTO_ROUTING;
		srh->next = payload;
	}
	return true;
}

// own_tunnel returns the first SID of a packet that this headend encapsulated.
INLINE struct first_sid *own_tunnel(const struct settings *settings, const struct address *source,
				    const struct address *destination)
{
	return same_address(source, &settings->source) ? bpf_map_lookup_elem(&pccd_sids, destination) : NULL;
}

// A packet's own SRH after End.B6.Encaps has advanced it (RFC 8986 section 4.13).
struct advance {
	struct srh srh;
	struct address next_sid;
	// From the IPv6 header to the SRH.
	__u32 offset;
};

// plan_advance fails for a packet that has no valid SRH with a segment left.
GLOBAL int plan_advance(struct __sk_buff *skb, __u32 start, struct advance *advance)
{
	struct packet packet = skb_packet(skb);
	__u32 offset = start + sizeof(struct ipv6);
	struct srh srh;
	__u8 next;

	if (!advance || skb->protocol != ETHER_IPV6 || !READ(&packet, start + __builtin_offsetof(struct ipv6, next), &next) ||
	    !READ(&packet, offset, &srh))
		return false;
	if (next == PROTO_HOP_BY_HOP || next == PROTO_OPTIONS) {
		next = srh.next;
		offset += (srh.length + 1) * 8;
		if (!READ(&packet, offset, &srh))
			return false;
	}
	if (next != PROTO_ROUTING || srh.type != ROUTING_TYPE_SRH || !srh.segments_left ||
	    srh.last_entry >= srh.length / 2 || srh.segments_left > srh.last_entry + 1)
		return false;
	srh.segments_left--;
	advance->srh = srh;
	advance->offset = offset - start;
	return READ(&packet, offset + sizeof(srh) + srh.segments_left * sizeof(struct address), &advance->next_sid);
}

INLINE bool store_advance(struct __sk_buff *skb, __u32 start, const struct advance *advance)
{
	if (bpf_skb_store_bytes(skb, start + advance->offset, &advance->srh, sizeof(advance->srh), 0))
		return false;
	return !bpf_skb_store_bytes(skb, start + __builtin_offsetof(struct ipv6, destination), &advance->next_sid,
				    sizeof(advance->next_sid), 0);
}
