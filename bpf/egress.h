// The tc egress program: it finishes what the kernel leaves undone in our SRv6
// packets. seg6 gives inner IPv4 neither DSCP nor flow label, and leaves the
// inner TTL as it was. Both seg6 and the BPF tunnel send all flows for a first
// SID down one of its equal-cost paths.
#pragma once

#include "binding.h"
#include "srv6.h"

// A packet comes by again on the link that it is moved to, and on any link below
// that one. A tag in tc_index says that it has been spread; it outlasts a veth,
// so it differs between headends.
#define SPREAD_NOTE 0x9d00

// spread moves a packet to the path that its flow label selects.
INLINE int spread(struct __sk_buff *skb, const struct ipv6 *outer, const struct flow *flow)
{
	__u32 done = SPREAD_NOTE | get_seed() >> 56;
	struct bpf_fib_lookup way;

	if (skb->tc_index == done)
		return TC_CONTINUE;
	skb->tc_index = done;

	long answer = route_outer(skb, outer, flow, skb->ifindex, 0, &way);

	if (answer != BPF_FIB_LKUP_RET_SUCCESS && answer != BPF_FIB_LKUP_RET_NO_NEIGH)
		return TC_CONTINUE;
	if (way.ifindex == skb->ifindex) {
		if (answer == BPF_FIB_LKUP_RET_SUCCESS)
			bpf_skb_store_bytes(skb, 0, way.dmac, sizeof(way.dmac), 0);
		return TC_CONTINUE;
	}

	// Going through the neighbor table keeps its entry fresh, or creates it.
	struct bpf_redir_neigh gateway = {.nh_family = AF_INET6};

	__builtin_memcpy(gateway.ipv6_nh, way.ipv6_dst, sizeof(gateway.ipv6_nh));
	return bpf_redirect_neigh(way.ifindex, &gateway, sizeof(gateway), 0);
}

SEC("tc")
int pccd_egress(struct __sk_buff *skb)
{
	struct settings *settings = get_settings();

	if (!settings || skb->protocol != ETHER_IPV6)
		return TC_CONTINUE;

	bool noted = (skb->tc_index & ~(ONE_WAY_NOTE | 0xff)) == TTL_NOTE, one_way = noted && skb->tc_index & ONE_WAY_NOTE;
	__u32 start = ETHER_LEN, hops = 1;

	if (!one_way) {
		struct link *link = find_link(skb->ifindex);

		if (!link)
			return TC_CONTINUE;
		start = link->header_len;
	}

	struct packet packet = skb_packet(skb);
	struct ipv6 outer;

	if (!READ(&packet, start, &outer) || (outer.next != PROTO_ROUTING && !is_tunnel(outer.next)) ||
	    !same_address(&outer.source, &settings->source))
		return TC_CONTINUE;
	if (!one_way) {
		struct first_sid *sid = bpf_map_lookup_elem(&pccd_sids, &outer.destination);

		if (!sid)
			return TC_CONTINUE;
		hops = sid->hops;
	}

	__u32 offset = start + sizeof(outer);
	struct srh srh = {.next = outer.next};
	struct flow flow = {};

	if (outer.next == PROTO_ROUTING) {
		if (!READ(&packet, offset, &srh))
			return TC_CONTINUE;
		offset += (srh.length + 1) * 8;
	}
	if (!is_tunnel(srh.next) || !parse_skb(skb, offset, srh.next == PROTO_IPV6, &flow))
		return TC_CONTINUE;

	struct ipv6 finished = outer;

	finished.flow = outer_flow_word(&flow);
	if (noted) {
		finished.hop_limit = OUTER_HOP_LIMIT;
		store_ttl(skb, offset, &flow, skb->tc_index);
		skb->tc_index = 0;
	}
	if (finished.flow != outer.flow || finished.hop_limit != outer.hop_limit)
		bpf_skb_store_bytes(skb, start, &finished, __builtin_offsetof(struct ipv6, source), 0);
	return hops > 1 && start ? spread(skb, &outer, &flow) : TC_CONTINUE;
}
