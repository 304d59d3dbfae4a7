// The xmit programs of BPF lightweight tunnels, for ebpf.Datapath.Tunnel and Mend.
// The daemon does not use them. The kernel has already routed the packet, lowered
// its TTL and checked its size against the nexthop's headroom.
#pragma once

#include "mpls.h"
#include "srv6.h"

// A nexthop cannot pass its program an argument, so each table loads its own copy.
volatile const __u32 tunnel_table;

INLINE int discard(enum event reason)
{
	note(reason);
	return BPF_DROP;
}

INLINE int push_srv6(struct __sk_buff *skb, struct member *member, const struct flow *flow)
{
	__u64 header_len = member->header_len;

	barrier_var(header_len);
	if (header_len < sizeof(struct ipv6) || header_len > MAX_SHORT_HEADER ||
	    bpf_lwt_push_encap(skb, BPF_LWT_ENCAP_IP, member + 1, header_len))
		return discard(skb->gso_size && flow->protocol != PROTO_TCP ? EVENT_DROP_AGGREGATE_NOT_TCP : EVENT_DROP_PUSH_FAILED);

	struct packet packet = skb_packet(skb);

	if (!complete_outer(packet.data, packet.end, header_len, flow))
		return discard(EVENT_DROP_PUSH_FAILED);
	return BPF_LWT_REROUTE;
}

GLOBAL int push_mpls(struct __sk_buff *skb, __u32 member_ref, const struct flow *flow)
{
	if (!flow)
		return BPF_DROP;

	struct frame frame = {.entry_bits = flow->ttl, .bottom = true};

	if (!build_frame(member_ref, flow, &frame))
		return discard(EVENT_DROP_NO_NEIGHBOR);

	__u64 length = frame_length(&frame);

	if (bpf_skb_change_head(skb, length, 0) || bpf_skb_store_bytes(skb, 0, &frame.ether, length, 0))
		return discard(EVENT_DROP_PUSH_FAILED);
	return bpf_redirect(frame.link, 0);
}

// route_again has the kernel route an unencapsulated packet anew, by its mark.
// An IPv4 packet can be rerouted only from a local source, so one that is being
// forwarded comes in again through the loopback link, with the TTL given.
INLINE int route_again(struct __sk_buff *skb, const struct flow *flow, __u8 ttl)
{
	__be16 type = ETHER_IPV4;

	if (flow->family != FAMILY_IPV4 || !skb->ingress_ifindex)
		return BPF_LWT_REROUTE;
	store_ttl(skb, 0, flow, ttl);
	if (bpf_skb_change_head(skb, ETHER_LEN, 0) ||
	    bpf_skb_store_bytes(skb, __builtin_offsetof(struct ether, type), &type, sizeof(type), 0))
		return discard(EVENT_DROP_PUSH_FAILED);
	return bpf_redirect(LOOPBACK, BPF_F_INGRESS);
}

SEC("lwt_xmit")
int pccd_tunnel(struct __sk_buff *skb)
{
	struct settings *settings = get_settings();
	struct route route = {};
	struct flow flow = {};

	// The kernel has chosen our route, whatever we believe of other people's.
	if (!settings || !parse_skb(skb, 0, skb->protocol == ETHER_IPV6, &flow) || !find_route(tunnel_table, &flow, true, &route))
		return discard(EVENT_DROP_NO_POLICY);

	bool binding = route.kind == ROUTE_TUNNEL_BINDING || route.kind == ROUTE_GROUP_BINDING;

	// A list may begin with one of our own binding SIDs; the kernel bounds that nesting.
	if (!binding && own_tunnel(settings, &flow.source, &flow.destination))
		return discard(EVENT_DROP_LOOP);

	__u32 picked = pick_for_flow(settings, route.policy, &flow);

	if (picked == PICK_DROP)
		return discard(EVENT_DROP_UPON_INVALID);
	if (binding) {
		struct advance advance = {};

		if (!plan_advance(skb, 0, &advance))
			return discard(EVENT_DROP_BINDING_REFUSED);
		if (!store_advance(skb, 0, &advance))
			return discard(EVENT_DROP_PUSH_FAILED);
	}
	if (picked == PICK_PLAIN) {
		note(EVENT_PLAIN_ROUTED);
		if (binding)
			return BPF_LWT_REROUTE;
		if (!route.class_mark || route.kind != ROUTE_TUNNEL)
			return BPF_OK;
		// The mark has brought it back, so its table has no route.
		if (skb->mark == route.class_mark)
			return discard(EVENT_DROP_LOOP);
		skb->mark = route.class_mark;
		return route_again(skb, &flow, flow.ttl + 1);
	}

	struct member *member = member_of(picked);

	if (!member)
		return discard(EVENT_DROP_NO_POLICY);
	if (member->kind == MEMBER_TOO_LONG || member->header_len > MAX_SHORT_HEADER)
		return discard(EVENT_DROP_LIST_TOO_LONG);

	struct load load = measure(skb, &flow, 0, flow.length);
	int verdict = member->kind == MEMBER_SRV6 ? push_srv6(skb, member, &flow) : push_mpls(skb, picked, &flow);

	if (verdict != BPF_DROP)
		count(member, load.packets, load.bytes);
	return verdict;
}

// pccd_mend encapsulates the fragments of a packet that was too big for seg6.
// The ingress program has counted it and left its member in the packet's hash.
SEC("lwt_xmit")
int pccd_mend(struct __sk_buff *skb)
{
	__u32 picked = skb->hash;
	struct member *member = member_of(picked);
	struct flow flow = {};

	skb->mark = 0;
	bpf_set_hash_invalid(skb);
	if (!parse_skb(skb, 0, skb->protocol == ETHER_IPV6, &flow))
		return discard(EVENT_DROP_PUSH_FAILED);
	// What we cannot push goes back to the kernel's group, now small enough.
	if (!member || member->self != picked || member->kind != MEMBER_SRV6 || member->header_len > MAX_SHORT_HEADER)
		return route_again(skb, &flow, flow.ttl);
	return push_srv6(skb, member, &flow);
}
