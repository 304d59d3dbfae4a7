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

// route_outer does the FIB lookup of an outer header's first SID. The
// flow label also stands in for the ports, so that flows spread over equal-cost
// paths under every fib_multipath_hash_policy. A length of 0 skips the MTU check.
INLINE long route_outer(void *context, const struct ipv6 *outer, const struct flow *flow, __u32 link, __u32 length,
			struct bpf_fib_lookup *query)
{
	__u32 label = hash_flow_label(flow->hash);

	*query = (struct bpf_fib_lookup){
		.family = AF_INET6,
		.l4_protocol = PROTO_ROUTING,
		.sport = label,
		.dport = label >> 16,
		.tot_len = length,
		.ifindex = link,
		.flowinfo = bpf_htonl(flow->tos << 20 | label),
	};
	__builtin_memcpy(query->ipv6_src, &outer->source, sizeof(outer->source));
	__builtin_memcpy(query->ipv6_dst, &outer->destination, sizeof(outer->destination));
	return bpf_fib_lookup(context, query, sizeof(*query), 0);
}

// own_tunnel returns the first SID of a packet that this headend encapsulated.
INLINE struct first_sid *own_tunnel(const struct settings *settings, const struct address *source,
				    const struct address *destination)
{
	return same_address(source, &settings->source) ? bpf_map_lookup_elem(&pccd_sids, destination) : NULL;
}
