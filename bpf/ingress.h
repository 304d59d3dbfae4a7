// The tc ingress program: it chooses the member of the kernel's nexthop group,
// and deals with packets too big for their list. It changes no byte of an IP packet.
//
// It runs before netfilter. Where that may yet send a packet elsewhere, it neither
// drops nor marks one.
#pragma once

#include "binding.h"
#include "srv6.h"

#define PACKET_HOST 0

// The kernel does not limit "too big" errors; these are its limits for the others.
#define ICMP_INTERVAL_NS 1000000ULL
#define ICMP_BURST 50

// CPUs that race here let a few more errors through, which does no harm.
INLINE bool icmp_allowed(struct settings *settings)
{
	__u64 now = bpf_ktime_get_ns(), due = settings->icmp_due;

	if (due >= now + ICMP_BURST * ICMP_INTERVAL_NS)
		return false;
	settings->icmp_due = (due > now ? due : now) + ICMP_INTERVAL_NS;
	return true;
}

// divert keeps a packet from seg6, which encapsulates before any check and then
// sends the ICMP error to ourselves. The tunnel device encapsulates the fragments,
// for the member that it finds in the hash.
INLINE int divert(struct __sk_buff *skb, __u32 mark, __u32 picked)
{
	skb->mark = mark;
	bpf_set_hash(skb, picked);
	return TC_CONTINUE;
}

GLOBAL int steer(struct __sk_buff *skb, __u32 offset, __u32 ipv6, const struct link *link)
{
	struct settings *settings = get_settings();
	struct route route = {};
	struct flow flow = {};

	if (!settings || !link || !parse_skb(skb, offset, ipv6, &flow) || flow.flags & FLOW_MARTIAN_DESTINATION ||
	    !find_link_route(link, &flow, &route))
		return TC_CONTINUE;

	// On a tunnel route, the tunnel's program will pick again and count.
	bool group = route.kind == ROUTE_GROUP || route.kind == ROUTE_GROUP_BINDING;
	__u32 picked = pick_for_flow(settings, route.policy, &flow);

	if (!kernel_agrees(skb, link->index, &flow, &route, picked == PICK_DROP))
		return TC_CONTINUE;

	bool final = !(settings->router & ROUTER_REROUTES), may_mark = final && !skb->mark;

	if (group && picked == PICK_DROP) {
		note(EVENT_DROP_UPON_INVALID);
		return final ? TC_ACT_SHOT : TC_CONTINUE;
	}
	// Marked this early, the packet escapes the tunnel's smaller MTU.
	if (picked == PICK_PLAIN && route.kind == ROUTE_TUNNEL && route.class_mark && may_mark) {
		note(EVENT_PLAIN_ROUTED);
		skb->mark = route.class_mark;
	}

	struct member *member = member_of(picked);

	if (!member)
		return TC_CONTINUE;

	struct carriage *carriage = carriage_of(member, &flow);
	// IPv4 must be fragmented on a tunnel's own route; IPv6 only draws an error.
	__u32 mark = may_mark && (group || ipv6) ? carriage->oversize_mark : 0;
	struct load load = measure(skb, &flow, offset, flow.length);
	bool too_big = carriage->mtu && load.largest > carriage->mtu;

	if (flow.ttl <= 1 || flow.flags & FLOW_MARTIAN_SOURCE)
		return mark ? divert(skb, mark, picked) : TC_CONTINUE;
	if (too_big && !(flow.flags & FLOW_MAY_FRAGMENT)) {
		if (final && !icmp_allowed(settings))
			return shoot(EVENT_DROP_ICMP_RATE_LIMITED);
		note(EVENT_ICMP_TOO_BIG);
	} else {
		if (too_big)
			note(EVENT_FRAGMENTED);
		if (group)
			count(member, load.packets, load.bytes);
	}
	if (too_big && mark)
		return divert(skb, mark, picked);
	if (group) {
		__u64 range = *(volatile __u64 *)&carriage->range;

		bpf_set_hash(skb, (__u32)range + hash_scale(flow.hash, range >> 32));
		if (member->kind != MEMBER_MPLS)
			skb->tc_index = TTL_NOTE | (member->one_way ? ONE_WAY_NOTE : 0) | (flow.ttl - 1);
		if (member->class && route.class_mark)
			skb->mark = route.class_mark;
	}
	return TC_CONTINUE;
}

// A program is replaced by attaching the next one beside it. is_first says whether
// none with the same counters has had the packet. The IP layer clears this note.
INLINE bool is_first(struct __sk_buff *skb, const struct link *link)
{
	__u32 seen = 0x9ccd0000 ^ arena_id;

	if (skb->cb[0] == seen && skb->cb[1] == link->index)
		return false;
	skb->cb[0] = seen;
	skb->cb[1] = link->index;
	return true;
}

SEC("tc")
int pccd_ingress(struct __sk_buff *skb)
{
	struct settings *settings = get_settings();
	__be16 type = skb->protocol;

	if (!settings || skb->pkt_type != PACKET_HOST)
		return TC_CONTINUE;
	if (skb->len <= settings->ingress_floor && (type == ETHER_IPV4 || type == ETHER_IPV6))
		return TC_CONTINUE;

	struct link *arrival = find_link(skb->ifindex), *link = arrival;

	if (!arrival)
		return TC_CONTINUE;

	struct packet packet = skb_packet(skb);
	struct ether *ether = packet.data;
	__u32 offset = arrival->header_len;

	// A link keeps its program when it leaves the namespace, and may get the index of another of ours.
	if (offset && ((void *)(ether + 1) > packet.end || !is_addressed_to(ether, arrival)))
		return TC_CONTINUE;
	if (skb->vlan_present)
		link = follow_vlan(link, skb->vlan_tci);
	link = skip_vlans(&packet, link, &offset, &type);
	if (!link || link->hooked || !is_first(skb, link))
		return TC_CONTINUE;
	if (type == ETHER_IPV4 || type == ETHER_IPV6)
		return steer(skb, offset, type == ETHER_IPV6, link);
	if (type == ETHER_MPLS && arrival->header_len)
		return forward_labelled(skb, offset);
	return TC_CONTINUE;
}
