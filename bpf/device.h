// The program of the tunnel device, a veth pair. The kernel has routed the packet
// to it as to any tunnel: netfilter, TTL and MTU are done with.
//
// At the egress of the near end it encapsulates most packets and sends them on.
// The rest cross the pair, which cuts aggregates into packets, and it does the
// same for those at the ingress of the far end.
#pragma once

#include "binding.h"
#include "srv6.h"

// The far end's MAC address, 02:70:63:63:64:01.
#define STACK_MAC {bpf_htons(0x0270), bpf_htons(0x6363), bpf_htons(0x6401)}
// The first two bytes of a frame that crosses, which make it no host's.
#define CROSSING bpf_htons(0x0670)
// No verdict of tc.
#define MUST_CROSS 0x100

// What a nexthop asks for. On a crossing frame it takes the place of the MAC addresses.
struct order {
	__be16 crossing;
	__u16 arena;
	// Crossing resets it.
	__u32 priority;
	// The flags of enum tunnel_flag, and the policy.
	__u32 id;
};

struct task {
	struct flow flow;
	__u32 id;
	__u32 picked;
	// The mark that gives an empty class 0 back to routing.
	__u32 plain_mark;
	bool crossed;
};

INLINE void address_to_stack(struct __sk_buff *skb)
{
	__be16 mac[3] = STACK_MAC;

	bpf_skb_store_bytes(skb, 0, mac, sizeof(mac), 0);
}

// A packet that has waited for a neighbor goes to the neighbor of its route, which
// would be the tunnel device's. Crossing takes its route from it.
INLINE bool must_shed_route(const struct task *task, enum hop_state state)
{
	return state == HOP_UNRESOLVED && !task->crossed;
}

// follow_plain_routing sends class 0 as if there were no policy. Netfilter has seen
// the packet, so it goes through the stack again only where no program can send it.
GLOBAL int follow_plain_routing(struct __sk_buff *skb, const struct task *task)
{
	if (!task)
		return TC_ACT_SHOT;
	// The mark has brought it back, so its table has no route.
	if (task->plain_mark && skb->mark == task->plain_mark)
		return shoot(EVENT_DROP_LOOP);

	struct first_hop hop = {};
	enum hop_state state = HOP_FOR_STACK;

	if (task->id & TUNNEL_OWN_TABLE) {
		struct bpf_fib_lookup query;

		describe_flow(&query, skb->ifindex, &task->flow);
		state = look_up(skb, &query, &hop);
	}
	if (must_shed_route(task, state))
		return MUST_CROSS;
	// Its mark did not cross with it.
	if (state == HOP_FOR_STACK && task->crossed)
		return shoot(EVENT_DROP_NO_POLICY);
	note(EVENT_PLAIN_ROUTED);
	if (state != HOP_FOR_STACK)
		return send_to(skb, &hop, false);
	skb->mark = task->plain_mark;
	store_ttl(skb, ETHER_LEN, &task->flow, task->flow.ttl + 1);
	address_to_stack(skb);
	return TC_ACT_OK;
}

// grow_for_ipv6 makes room for an outer header. The kernel refuses to record a
// second encapsulation, which only an aggregate needs.
INLINE bool grow_for_ipv6(struct __sk_buff *skb, __u32 length, bool crossed)
{
	if (skb->len - ETHER_LEN + length > 0xffff)
		return false;
	if (!bpf_skb_adjust_room(skb, length, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L3_IPV6))
		return true;
	if (!crossed)
		return false;
	if (skb->protocol == ETHER_IPV4) {
		if (bpf_skb_change_proto(skb, ETHER_IPV6, 0))
			return false;
		length -= sizeof(struct ipv6) - sizeof(struct ipv4);
	}
	return !bpf_skb_adjust_room(skb, length, BPF_ADJ_ROOM_MAC, 0);
}

// No more can be read from one reference to the arena.
#define HEADER_PART (MAX_HEADER / 2)

INLINE bool store_header_part(struct __sk_buff *skb, const void *part, __u32 offset, __u64 length)
{
	if (length > HEADER_PART)
		length = HEADER_PART;
	// The verifier must see that the length is not 0.
	length--;
	barrier_var(length);
	return part && length < HEADER_PART && !bpf_skb_store_bytes(skb, ETHER_LEN + offset, part, length + 1, 0);
}

GLOBAL int store_outer(struct __sk_buff *skb, const struct task *task)
{
	struct member *member = task ? dereference(task->picked) : NULL;

	if (!member)
		return false;

	__u32 length = member->header_len;

	if (!store_header_part(skb, member + 1, 0, length))
		return false;
	if (length > HEADER_PART) {
		void *rest = dereference(task->picked + (sizeof(*member) + HEADER_PART) / REF_UNIT);

		if (!store_header_part(skb, rest, HEADER_PART, length - HEADER_PART))
			return false;
	}

	struct packet packet = skb_packet(skb);
	struct ether *ether = packet.data;

	if (!complete_outer((void *)(ether + 1), packet.end, length, &task->flow))
		return false;
	ether->type = ETHER_IPV6;
	return true;
}

GLOBAL int route_outer(struct __sk_buff *skb, const struct task *task, __u32 length, struct first_hop *hop)
{
	struct settings *settings = get_settings();
	struct member *member = task ? dereference(task->picked) : NULL;

	if (!settings || !member || !hop)
		return HOP_UNKNOWN;
	if (settings->router & ROUTER_PROTECTS_OUTER)
		return HOP_FOR_STACK;
	return find_first_hop(skb, task->picked, member, &task->flow, length, hop);
}

// give_to_stack has the stack forward an outer packet.
INLINE int give_to_stack(struct __sk_buff *skb, const struct settings *settings, const struct flow *flow)
{
	__u8 hop_limit = OUTER_HOP_LIMIT + 1;

	skb->mark = 0;
	bpf_set_hash(skb, flow->hash);
	bpf_skb_store_bytes(skb, ETHER_LEN + __builtin_offsetof(struct ipv6, hop_limit), &hop_limit, sizeof(hop_limit), 0);
	address_to_stack(skb);
	return bpf_redirect(settings->router & ROUTER_STACK_LINK, BPF_F_INGRESS);
}

// adopt_ether_type makes the skb's protocol that of its frame, so that a card is
// asked only for what it can do under labels. Popping a VLAN tag is what sets it.
INLINE bool adopt_ether_type(struct __sk_buff *skb)
{
	return !bpf_skb_vlan_push(skb, ETHER_VLAN, 0) && !bpf_skb_vlan_push(skb, ETHER_VLAN, 0) &&
	       !bpf_skb_vlan_pop(skb) && !bpf_skb_vlan_pop(skb);
}

GLOBAL int send_with_labels(struct __sk_buff *skb, const struct task *task, const struct advance *advance)
{
	if (!task || !advance)
		return TC_ACT_SHOT;

	struct frame frame = {.entry_bits = task->flow.ttl, .bottom = true};

	if (!build_frame(task->picked, &task->flow, &frame))
		return shoot(EVENT_DROP_NO_NEIGHBOR);
	if (advance->offset && !store_advance(skb, ETHER_LEN, advance))
		return shoot(EVENT_DROP_PUSH_FAILED);
	if (frame.label_bytes && bpf_skb_adjust_room(skb, frame.label_bytes, BPF_ADJ_ROOM_MAC, 0))
		return shoot(EVENT_DROP_PUSH_FAILED);
	if (bpf_skb_store_bytes(skb, 0, &frame.ether, frame_length(&frame), 0))
		return shoot(EVENT_DROP_PUSH_FAILED);
	if (frame.label_bytes && !adopt_ether_type(skb))
		return shoot(EVENT_DROP_PUSH_FAILED);
	return bpf_redirect(frame.link, 0);
}

INLINE int encapsulate(struct __sk_buff *skb, const struct settings *settings, const struct task *task,
		       const struct member *member, const struct advance *advance, __u32 largest)
{
	// An aggregate cannot be labelled. Single packets cross too, to stay in order.
	if (member->kind == MEMBER_MPLS)
		return task->crossed ? send_with_labels(skb, task, advance) : MUST_CROSS;

	// Older kernels overrun the packets of a received UDP aggregate (rx-gro-list) with the new header.
	if (!task->crossed && skb->gso_size && skb->ingress_ifindex && task->flow.protocol != PROTO_TCP)
		return MUST_CROSS;

	__u32 length = member->header_len;
	struct first_hop hop = {};
	enum hop_state state = route_outer(skb, task, largest + length, &hop);

	if (state == HOP_UNKNOWN)
		return shoot(EVENT_DROP_NO_NEIGHBOR);
	if (must_shed_route(task, state))
		return MUST_CROSS;
	if (!grow_for_ipv6(skb, length, task->crossed))
		return task->crossed ? shoot(EVENT_DROP_PUSH_FAILED) : MUST_CROSS;
	if (advance->offset && !store_advance(skb, ETHER_LEN + length, advance))
		return shoot(EVENT_DROP_PUSH_FAILED);
	if (!store_outer(skb, task))
		return shoot(EVENT_DROP_PUSH_FAILED);
	skb->tc_index = finished_note(settings);
	if (state == HOP_FOR_STACK)
		return give_to_stack(skb, settings, &task->flow);
	return send_to(skb, &hop, state == HOP_RESOLVED && (member->one_way || hop.pinned));
}

INLINE int carry(struct __sk_buff *skb, struct task *task)
{
	struct settings *settings = get_settings();
	struct advance advance = {};
	bool fragments = task->id & TUNNEL_FRAGMENTS;

	if (!settings || !parse_skb(skb, ETHER_LEN, skb->protocol == ETHER_IPV6, &task->flow))
		return shoot(EVENT_DROP_NO_POLICY);
	task->picked = fragments ? skb->hash : pick_for_flow(settings, task->id & TUNNEL_POLICY, &task->flow);
	if (task->picked == PICK_DROP)
		return shoot(EVENT_DROP_UPON_INVALID);
	if (task->id & TUNNEL_BINDING && !plan_advance(skb, ETHER_LEN, &advance))
		return shoot(EVENT_DROP_BINDING_REFUSED);
	if (task->picked == PICK_PLAIN) {
		if (advance.offset && !store_advance(skb, ETHER_LEN, &advance))
			return shoot(EVENT_DROP_PUSH_FAILED);
		return follow_plain_routing(skb, task);
	}

	struct member *member = member_of(task->picked);

	if (!member || member->self != task->picked)
		return shoot(EVENT_DROP_NO_POLICY);
	if (member->kind == MEMBER_TOO_LONG)
		return shoot(EVENT_DROP_LIST_TOO_LONG);
	// Routing has brought our own outer packet back. A list may well lead to a binding SID.
	if (!advance.offset && skb->tc_index == finished_note(settings) && same_address(&task->flow.source, &settings->source))
		return shoot(EVENT_DROP_LOOP);

	struct load load = measure(skb, &task->flow, ETHER_LEN, task->flow.length);
	int verdict = encapsulate(skb, settings, task, member, &advance, load.largest);

	if (verdict != TC_ACT_REDIRECT)
		return verdict;
	if (fragments)
		skb->mark = 0;
	else
		count(member, load.packets, load.bytes);
	return verdict;
}

// A nexthop gives its flags and policy as the tunnel ID. The last two words of its
// source address are the arena and the mark for an empty class 0.
INLINE bool read_nexthop(struct __sk_buff *skb, struct task *task)
{
	struct bpf_tunnel_key key = {};

	if (bpf_skb_get_tunnel_key(skb, &key, sizeof(key), BPF_F_TUNINFO_IPV6) || bpf_ntohl(key.remote_ipv6[2]) != arena_id)
		return false;
	task->id = key.tunnel_id;
	task->plain_mark = bpf_ntohl(key.remote_ipv6[3]);
	return true;
}

// Crossing takes a packet's nexthop from it.
INLINE bool read_order(struct __sk_buff *skb, struct task *task)
{
	struct order order;

	if (bpf_skb_load_bytes(skb, 0, &order, sizeof(order)) || order.crossing != CROSSING || order.arena != (__u16)arena_id)
		return false;
	skb->priority = order.priority;
	task->id = order.id;
	task->crossed = true;
	return true;
}

SEC("tc")
int pccd_device(struct __sk_buff *skb)
{
	struct task task = {};

	// Any other frame goes on to the stack, which takes only those addressed to it.
	if (!read_nexthop(skb, &task) && !read_order(skb, &task))
		return TC_CONTINUE;

	int verdict = carry(skb, &task);

	if (verdict != MUST_CROSS)
		return verdict;

	struct order order = {.crossing = CROSSING, .arena = arena_id, .priority = skb->priority, .id = task.id};

	return bpf_skb_store_bytes(skb, 0, &order, sizeof(order), 0) ? shoot(EVENT_DROP_PUSH_FAILED) : TC_ACT_OK;
}
