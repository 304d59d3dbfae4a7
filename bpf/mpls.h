// Building the Ethernet header and label stack for an MPLS list.
#pragma once

#include "underlay.h"

#define IPV4_EXPLICIT_NULL 0
#define IPV6_EXPLICIT_NULL 2
// A hop's labels replace the list's first, and an explicit null may follow.
#define MAX_STACK (MAX_HOP_LABELS + MAX_LIST_LABELS)

struct frame {
	// Asked for: the TC and TTL bits of each entry, and whether the payload is
	// IP of flow's family, as opposed to more labels.
	__u32 entry_bits;
	bool bottom;
	// Answered: the size of labels, the link to send on and its MTU.
	__u8 label_bytes;
	__u16 mtu;
	__u32 link;
	__u16 pad;
	struct ether ether;
	__be32 labels[MAX_STACK];
};

INLINE __be32 label_entry(const struct frame *frame, __u32 label)
{
	return bpf_htonl(label << LABEL_SHIFT | frame->entry_bits);
}

// build_frame fails when no neighbor towards the first label is known.
GLOBAL int build_frame(__u32 member_ref, const struct flow *flow, struct frame *frame)
{
	struct member *member = dereference(member_ref);

	if (!member || !flow || !frame)
		return false;

	__u32 *list = (void *)(member + 1), first = list[0];
	struct hop *hop = pick_hop(first, flow);

	if (!hop)
		return false;

	__u64 depth = hop->label_count;

	if (depth > MAX_HOP_LABELS)
		return false;
#pragma unroll
	for (int i = 0; i < MAX_HOP_LABELS; i++)
		frame->labels[i] = label_entry(frame, hop->labels[i]);
#pragma nounroll
	for (int i = 1; i < MAX_LIST_LABELS && i < member->header_len / sizeof(*list); i++)
		frame->labels[depth++] = label_entry(frame, list[i]);

	bool ipv4 = flow->family == FAMILY_IPV4;

	if (frame->bottom && flow->family != FAMILY_MPLS && carriage_of(member, flow)->explicit_null)
		frame->labels[depth++] = label_entry(frame, ipv4 ? IPV4_EXPLICIT_NULL : IPV6_EXPLICIT_NULL);

	__builtin_memcpy(&frame->ether, hop->macs, sizeof(hop->macs));
	frame->ether.type = ETHER_MPLS;
	frame->label_bytes = depth * sizeof(*list);
	frame->mtu = hop->mtu;
	frame->link = hop->link;
	if (!frame->bottom)
		return true;
	if (!depth) {
		frame->ether.type = ipv4 ? ETHER_IPV4 : ETHER_IPV6;
		return true;
	}
	depth--;
	barrier_var(depth);
	if (depth >= MAX_STACK)
		return true;

	__u32 last = bpf_ntohl(frame->labels[depth]) >> LABEL_SHIFT;

	// At the bottom of the stack an explicit null names the payload (RFC 3032 section 2.1).
	if (flow->family != FAMILY_MPLS && (last == IPV4_EXPLICIT_NULL || last == IPV6_EXPLICIT_NULL))
		frame->labels[depth] = label_entry(frame, ipv4 ? IPV4_EXPLICIT_NULL : IPV6_EXPLICIT_NULL);
	frame->labels[depth] |= bpf_htonl(LABEL_BOTTOM);
	return true;
}

// frame_length is the size of the Ethernet header and labels, in a form that the verifier can bound.
INLINE __u64 frame_length(const struct frame *frame)
{
	__u64 bytes = frame->label_bytes;

	barrier_var(bytes);
	return ETHER_LEN + (bytes < sizeof(frame->labels) ? bytes : sizeof(frame->labels));
}
