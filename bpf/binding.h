// MPLS binding SIDs. The kernel's label routes take neither weights nor
// classes, so the ingress program swaps the label and sends the packet itself.
#pragma once

#include <linux/pkt_cls.h>

#include "mpls.h"

#define MAX_HASHED_LABELS 16
#define FIRST_UNRESERVED_LABEL 16

// Going on to the next filter leaves other people's programs their turn.
#define TC_CONTINUE TC_ACT_UNSPEC

INLINE int shoot(enum event reason)
{
	note(reason);
	return TC_ACT_SHOT;
}

// parse_labelled hashes the IP packet under a label stack or, if there is none,
// the labels, leaving out the reserved ones (RFC 6790 section 4.3).
INLINE bool parse_labelled(struct __sk_buff *skb, __u32 offset, struct flow *flow)
{
	struct packet packet = skb_packet(skb);
	__u32 entry = 0;
	__u8 version;

	flow->family = FAMILY_MPLS;
	flow->hash = get_seed();
#pragma nounroll
	for (int i = 0; i < MAX_HASHED_LABELS && !(entry & LABEL_BOTTOM); i++, offset += sizeof(entry)) {
		if (!READ(&packet, offset, &entry))
			return false;
		entry = bpf_ntohl(entry);
		if (entry >> LABEL_SHIFT >= FIRST_UNRESERVED_LABEL)
			flow->hash = mix(mix(flow->hash, entry >> LABEL_SHIFT), 0);
	}
	flow->transport = offset;
	if (entry & LABEL_BOTTOM && READ(&packet, offset, &version) && (version >> 4 == 4 || version >> 4 == 6))
		parse_skb(skb, offset, version >> 4 == 6, flow);
	return true;
}

// pop_label removes the top label. No helper shrinks a labelled packet, so the
// label is dressed up as the innermost of three VLAN tags, and those are popped.
INLINE bool pop_label(struct __sk_buff *skb, __be16 next_type)
{
	struct {
		__be16 type;
		struct vlan vlan;
	} disguise = {ETHER_VLAN, {0, next_type}};

	return !bpf_skb_vlan_push(skb, ETHER_VLAN, 0) && !bpf_skb_vlan_push(skb, ETHER_VLAN, 0) &&
	       !bpf_skb_store_bytes(skb, ETHER_LEN + sizeof(__be16), &disguise, sizeof(disguise), BPF_F_RECOMPUTE_CSUM) &&
	       !bpf_skb_vlan_pop(skb) && !bpf_skb_vlan_pop(skb) && !bpf_skb_vlan_pop(skb);
}

INLINE bool swap_label(struct __sk_buff *skb, const struct frame *frame)
{
	__u64 length = frame_length(frame);

	// The first tag is not in the packet's bytes, and each pop lifts out the next.
#pragma unroll
	for (int i = 0; i <= MAX_VLAN_TAGS; i++)
		if (skb->vlan_present && bpf_skb_vlan_pop(skb))
			return false;
	if (frame->label_bytes ? bpf_skb_change_head(skb, frame->label_bytes - sizeof(__be32), 0)
			       : !pop_label(skb, frame->ether.type))
		return false;
	return !bpf_skb_store_bytes(skb, 0, &frame->ether, length, 0);
}

GLOBAL int send_labelled(struct __sk_buff *skb, __u32 offset, __u32 top, __u32 picked, const struct flow *flow)
{
	struct member *member = dereference(picked);

	if (!member || !flow)
		return TC_CONTINUE;

	struct frame frame = {.entry_bits = (top & (LABEL_TC_MASK | LABEL_TTL_MASK)) - 1, .bottom = top & LABEL_BOTTOM};

	// The kernel's route for the label, where there is one, finds the neighbor.
	if (!build_frame(picked, flow, &frame)) {
		note(EVENT_LABEL_LEFT_TO_KERNEL);
		return TC_CONTINUE;
	}
	if (frame.bottom && !frame.label_bytes && flow->family == FAMILY_MPLS)
		return shoot(EVENT_DROP_BINDING_REFUSED);

	struct load load = measure(skb, flow, offset, skb->len - offset);

	if (frame.mtu && load.largest - sizeof(top) + frame.label_bytes > frame.mtu)
		return shoot(EVENT_DROP_LABEL_TOO_BIG);
	if (!swap_label(skb, &frame))
		return shoot(EVENT_DROP_PUSH_FAILED);
	count(member, load.packets, load.bytes);
	return bpf_redirect(frame.link, 0);
}

GLOBAL int forward_labelled(struct __sk_buff *skb, __u32 offset)
{
	struct settings *settings = get_settings();
	struct packet packet = skb_packet(skb);
	__u32 top;

	if (!settings || !READ(&packet, offset, &top))
		return TC_CONTINUE;
	top = bpf_ntohl(top);

	struct route_key key = {.prefix = {{top >> LABEL_SHIFT}}, .family = FAMILY_MPLS};
	struct route *route = bpf_map_lookup_elem(&pccd_routes, &key);
	struct flow flow = {};

	if (!route || !parse_labelled(skb, offset, &flow))
		return TC_CONTINUE;

	__u32 picked = pick(route->policy, settings->tc_class[(top & LABEL_TC_MASK) >> LABEL_TC_SHIFT], flow.hash);
	struct member *member = member_of(picked);

	if (picked == PICK_DROP)
		return shoot(EVENT_DROP_UPON_INVALID);
	if (!member || member->kind != MEMBER_MPLS)
		return TC_CONTINUE;
	if ((top & LABEL_TTL_MASK) <= 1)
		return shoot(EVENT_DROP_LABEL_TTL);

	return send_labelled(skb, offset, top, picked, &flow);
}
