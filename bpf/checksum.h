// Transport checksums that a sender has left to its device. XDP is not told of them.
#pragma once

#include "flow.h"

#define TCP_CHECKSUM_OFFSET 16
#define UDP_CHECKSUM_OFFSET 6
#define CHECKSUM_BLOCK 128
// A frame without fragments fits a page.
#define MAX_FRAME 4096

// sum_bytes gives the one's complement sum of length bytes from start.
GLOBAL int sum_bytes(struct xdp_md *xdp, __u32 start, __u32 length)
{
	__u32 sum = 0;

#pragma nounroll
	for (__u32 done = 0; done < MAX_FRAME && done < length; done += CHECKSUM_BLOCK) {
		__u64 block[CHECKSUM_BLOCK / sizeof(__u64)] = {}, size = length - done;

		if (size > CHECKSUM_BLOCK)
			size = CHECKSUM_BLOCK;
		// The verifier must see that the size is 1 to CHECKSUM_BLOCK.
		size--;
		barrier_var(size);
		bpf_xdp_load_bytes(xdp, start + done, block, size % CHECKSUM_BLOCK + 1);
		sum = bpf_csum_diff(NULL, 0, (__be32 *)block, sizeof(block), sum);
	}
	return fold(sum);
}

INLINE __u16 pseudo_header_sum(const struct flow *flow)
{
	return fold((__u64)flow->address_sum + bpf_htons(flow->protocol) + bpf_htons(flow->transport_length));
}

// A sender across a veth leaves the checksum to its device, and a redirected
// frame loses the flag that says so. Such a packet holds the pseudo-header's sum
// in the field. Where a finished checksum equals it, finishing changes nothing.
INLINE void mend_checksum(struct xdp_md *xdp, const struct flow *flow, __s32 shift)
{
	if (flow->protocol != PROTO_TCP && flow->protocol != PROTO_UDP)
		return;

	struct packet packet = xdp_packet(xdp);
	__u32 start = flow->transport + shift;
	__u32 field = start + (flow->protocol == PROTO_TCP ? TCP_CHECKSUM_OFFSET : UDP_CHECKSUM_OFFSET);
	__u16 checksum;

	if (!READ(&packet, field, &checksum) || checksum != pseudo_header_sum(flow))
		return;
	checksum = (__u16)~sum_bytes(xdp, start, flow->transport_length) ?: 0xffff;
	bpf_xdp_store_bytes(xdp, field, &checksum, sizeof(checksum));
}

// is_finished says whether a frame is one packet with nothing left for a device to
// do. Generic XDP also gets aggregates, and sends them past the code that would
// finish them. No aggregate has a valid checksum, nor has an unfinished UDP tunnel.
INLINE bool is_finished(struct xdp_md *xdp, const struct flow *flow)
{
	if (flow->protocol == PROTO_TCP || flow->protocol == PROTO_UDP)
		return fold((__u64)pseudo_header_sum(flow) + (__u16)sum_bytes(xdp, flow->transport, flow->transport_length)) == 0xffff;
	return flow->protocol == PROTO_ICMP || flow->protocol == PROTO_ICMPV6 || flow->protocol == PROTO_OF_FRAGMENT;
}
