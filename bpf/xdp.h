// The XDP fast path. It leaves a packet untouched until nothing can fail any
// more, so whatever it passes, the stack and the other hooks see as it arrived.
#pragma once

#include "checksum.h"
#include "mpls.h"
#include "srv6.h"

INLINE int pass(void)
{
	note(EVENT_XDP_PASSED);
	return XDP_PASS;
}

// lower_ttl does a router's work on the IP header at offset (RFC 1624 for the checksum).
INLINE void lower_ttl(struct xdp_md *xdp, __u32 offset, const struct flow *flow)
{
	struct packet packet = xdp_packet(xdp);
	struct ipv4 *ipv4 = packet_at(&packet, offset);

	if ((void *)(ipv4 + 1) > packet.end)
		return;
	if (flow->family == FAMILY_IPV6) {
		((struct ipv6 *)ipv4)->hop_limit--;
		return;
	}

	__u32 checksum = ipv4->checksum + bpf_htons(0x0100);

	ipv4->checksum = checksum + (checksum >= 0xffff);
	ipv4->ttl--;
}

INLINE void trim_padding(struct xdp_md *xdp, __u32 length)
{
	struct packet packet = xdp_packet(xdp);

	if (packet.length > length)
		bpf_xdp_adjust_tail(xdp, length - packet.length);
}

// Where the packet came in and what was picked for it.
struct job {
	struct flow flow;
	__u32 picked;
	__u32 offset;
	bool generic;
};

// A driver that cannot send XDP frames would drop them without a word.
INLINE bool aim(const struct job *job, __u32 link)
{
	return (job->generic ? bpf_redirect(link, 0) : bpf_redirect_map(&pccd_senders, link, 0)) == XDP_REDIRECT;
}

// The two pushes return the size of all that now precedes the IP header, or 0.
GLOBAL int xdp_push_srv6(struct xdp_md *xdp, const struct job *job)
{
	struct member *member = job ? dereference(job->picked) : NULL;

	if (!member)
		return 0;

	struct ipv6 *header = (void *)(member + 1);
	__u64 header_len = member->header_len;
	struct first_hop hop = {};

	if (find_first_hop(xdp, job->picked, member, &job->flow, header_len + job->flow.length, &hop) != HOP_RESOLVED)
		return 0;
	barrier_var(header_len);
	if (header_len < sizeof(*header) || header_len > MAX_SHORT_HEADER || !aim(job, hop.link))
		return 0;
	if (bpf_xdp_adjust_head(xdp, job->offset - ETHER_LEN - header_len))
		return 0;
	bpf_xdp_store_bytes(xdp, ETHER_LEN, header, header_len);

	struct packet packet = xdp_packet(xdp);
	struct ether *ether = packet.data;

	if (complete_outer((void *)(ether + 1), packet.end, header_len, &job->flow)) {
		__builtin_memcpy(ether, hop.macs, sizeof(hop.macs));
		ether->type = ETHER_IPV6;
	}
	return ETHER_LEN + header_len;
}

GLOBAL int xdp_push_mpls(struct xdp_md *xdp, const struct job *job)
{
	if (!job)
		return 0;

	struct frame frame = {.entry_bits = job->flow.ttl - 1, .bottom = true};

	if (!build_frame(job->picked, &job->flow, &frame) || (frame.mtu && job->flow.length + frame.label_bytes > frame.mtu))
		return 0;

	__u64 length = frame_length(&frame);

	if (!aim(job, frame.link) || bpf_xdp_adjust_head(xdp, job->offset - length))
		return 0;
	bpf_xdp_store_bytes(xdp, 0, &frame.ether, length);
	return length;
}

// admit says whether a frame is IP for this router to forward, and fills in the job.
INLINE struct link *admit(struct xdp_md *xdp, struct job *job)
{
	struct packet packet = xdp_packet(xdp);
	struct link *link = find_link(xdp->ingress_ifindex);
	struct ether *ether = packet.data;

	if (!link || (void *)(ether + 1) > packet.end)
		return NULL;

	__be16 type = ether->type;

	job->generic = link->generic_xdp;
	job->offset = ETHER_LEN;
	link = skip_vlans(&packet, link, &job->offset, &type);
	if (!link || (type != ETHER_IPV4 && type != ETHER_IPV6) || !is_addressed_to(ether, link))
		return NULL;
	return parse_xdp(xdp, job->offset, type == ETHER_IPV6, &job->flow) && !(job->flow.flags & FLOW_MARTIAN_DESTINATION) ? link : NULL;
}

SEC("xdp")
int pccd_xdp(struct xdp_md *xdp)
{
	struct settings *settings = get_settings();
	struct route route = {};
	struct job job = {};
	struct flow *flow = &job.flow;

	if (!settings || settings->router & (ROUTER_CHECKS | ROUTER_PROTECTS_OUTER))
		return XDP_PASS;

	struct link *link = admit(xdp, &job);

	if (!link || !find_link_route(link, flow, &route) || !kernel_agrees(xdp, link->index, flow, &route, false))
		return XDP_PASS;
	// SCTP may have left its CRC to the device.
	if ((route.kind != ROUTE_GROUP && route.kind != ROUTE_TUNNEL) ||
	    flow->flags & (FLOW_NEEDS_STACK | FLOW_MARTIAN_SOURCE) || flow->ttl <= 1 || flow->protocol == PROTO_SCTP)
		return pass();

	// A link keeps its program when it leaves the namespace.
	__u32 receiver = xdp->ingress_ifindex | RECEIVER;

	if (!bpf_map_lookup_elem(&pccd_senders, &receiver))
		return XDP_PASS;
	if (job.generic && !is_finished(xdp, flow))
		return pass();

	job.picked = pick_for_flow(settings, route.policy, flow);

	struct member *member = member_of(job.picked);

	if (!member || member->kind == MEMBER_TOO_LONG)
		return pass();
	if (flow->length > (carriage_of(member, flow)->mtu ?: MAX_FRAME))
		return pass();

	__u32 offset = member->kind == MEMBER_SRV6 ? xdp_push_srv6(xdp, &job) : xdp_push_mpls(xdp, &job);

	if (!offset)
		return pass();
	trim_padding(xdp, offset + flow->length);
	lower_ttl(xdp, offset, flow);
	if (!job.generic)
		mend_checksum(xdp, flow, offset - job.offset);
	count(member, 1, flow->length);
	note(EVENT_XDP_REDIRECTED);
	return XDP_REDIRECT;
}
