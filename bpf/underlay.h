// Finding the link and neighbor by which an encapsulated packet leaves.
#pragma once

#include "select.h"

#define LOOPBACK 1

enum hop_state {
	HOP_UNKNOWN,
	HOP_RESOLVED,
	// The link and gateway are known, and not the gateway's MAC address.
	HOP_UNRESOLVED,
	// Its route encapsulates, discards or is too narrow: the stack must see to it.
	HOP_FOR_STACK,
};

struct first_hop {
	__u32 link;
	// The destination's address, then ours.
	__u16 macs[6];
	// A pinned hop has no gateway, and is always resolved.
	bool pinned;
	struct bpf_redir_neigh gateway;
};

// pick_hop chooses among the hops that the daemon has resolved.
INLINE struct hop *pick_hop(__u32 key, const struct flow *flow)
{
	struct hops *hops = bpf_map_lookup_elem(&pccd_hops, &key);

	return hops && hops->count ? &hops->hop[hash_scale(flow->hash, hops->count) % MAX_HOPS] : NULL;
}

// look_up asks the table of the query's link. It skips the rules, which are for
// the packets that arrive, and which would lead into pccd's own tables.
INLINE enum hop_state look_up(void *context, struct bpf_fib_lookup *query, struct first_hop *hop)
{
	long answer = bpf_fib_lookup(context, query, sizeof(*query), BPF_FIB_LOOKUP_DIRECT);

	if (answer != BPF_FIB_LKUP_RET_SUCCESS && answer != BPF_FIB_LKUP_RET_NO_NEIGH)
		return HOP_FOR_STACK;
	hop->link = query->ifindex;
	hop->gateway.nh_family = query->family;
	__builtin_memcpy(hop->gateway.ipv6_nh, query->ipv6_dst, sizeof(query->ipv6_dst));
	__builtin_memcpy(hop->macs, (__u16 *)query->dmac, sizeof(query->dmac));
	__builtin_memcpy(hop->macs + 3, (__u16 *)query->smac, sizeof(query->smac));
	return answer == BPF_FIB_LKUP_RET_SUCCESS ? HOP_RESOLVED : HOP_UNRESOLVED;
}

// route_to finds the hop of an outer header. The flow label also stands in for the
// ports, so that flows spread over equal-cost paths under every
// fib_multipath_hash_policy. A length of 0 skips the route's MTU.
INLINE enum hop_state route_to(void *context, const struct first_sid *sid, const struct ipv6 *outer, const struct flow *flow,
			       __u32 length, struct first_hop *hop)
{
	if (sid->link & PINNED) {
		struct hop *pinned = pick_hop(sid->link, flow);

		if (!pinned)
			return HOP_UNKNOWN;
		hop->link = pinned->link;
		hop->pinned = true;
		__builtin_memcpy(hop->macs, pinned->macs, sizeof(hop->macs));
		return HOP_RESOLVED;
	}

	__u32 label = hash_flow_label(flow->hash);
	struct bpf_fib_lookup query = {
		.family = AF_INET6,
		.l4_protocol = PROTO_ROUTING,
		.sport = label,
		.dport = label >> 16,
		.tot_len = length,
		// Not the SID's own link, which may have forwarding off, and which the kernel would favor.
		.ifindex = LOOPBACK,
		.flowinfo = bpf_htonl(flow->tos << 20 | label),
	};

	__builtin_memcpy(query.ipv6_src, &outer->source, sizeof(outer->source));
	__builtin_memcpy(query.ipv6_dst, &outer->destination, sizeof(outer->destination));
	return look_up(context, &query, hop);
}

// find_first_hop is route_to for an SRv6 member. It caches the answer for one jiffy,
// at most 10 ms. With equal-cost paths that depends on the flow, and is asked for every time.
INLINE enum hop_state find_first_hop(void *context, __u32 ref, const struct member *member, const struct flow *flow,
				     __u32 length, struct first_hop *hop)
{
	const struct ipv6 *outer = (void *)(member + 1);
	const struct address *first = &outer->destination;

	if (member->via)
		first = dereference(ref + (sizeof(*member) + member->header_len) / REF_UNIT);
	if (!first)
		return HOP_UNKNOWN;

	__u32 slot = mix(mix(0, first->word[0]), first->word[1]) >> (64 - WAY_BITS);
	struct way *way = bpf_map_lookup_elem(&pccd_ways, &slot);
	__u64 tick = bpf_jiffies64();

	if (!way)
		return HOP_UNKNOWN;
	if (member->one_way && way->tick == tick && length <= way->fits && same_address(&way->sid, first)) {
		hop->link = way->link;
		__builtin_memcpy(hop->macs, way->macs, sizeof(way->macs));
		return HOP_RESOLVED;
	}

	struct first_sid *sid = bpf_map_lookup_elem(&pccd_sids, first);

	// Without its own adjacency a list would take another path.
	if (!sid)
		return member->via ? HOP_UNKNOWN : HOP_FOR_STACK;

	enum hop_state state = route_to(context, sid, outer, flow, length, hop);

	if (state == HOP_RESOLVED && sid->hops == 1) {
		*way = (struct way){.sid = *first, .tick = tick, .link = hop->link, .fits = length};
		__builtin_memcpy(way->macs, hop->macs, sizeof(way->macs));
	}
	return state;
}

// send_to is for tc. Without by_mac the kernel writes the link's header, whatever
// its kind, and resolves the gateway if it must.
INLINE int send_to(struct __sk_buff *skb, struct first_hop *hop, bool by_mac)
{
	if (!by_mac)
		return bpf_redirect_neigh(hop->link, &hop->gateway, sizeof(hop->gateway), 0);
	bpf_skb_store_bytes(skb, 0, hop->macs, sizeof(hop->macs), 0);
	return bpf_redirect(hop->link, 0);
}
