// What a packet is, and the hash of the flow that it belongs to.
#pragma once

#include "packet.h"

#define MAX_EXTENSION_HEADERS 8

enum flow_flag {
	// IPv4 without DF.
	FLOW_MAY_FRAGMENT = 1,
	// Has options or headers that only the stack should validate.
	FLOW_NEEDS_STACK = 2,
	// A router does not forward from, or to, such an address.
	FLOW_MARTIAN_SOURCE = 4,
	FLOW_MARTIAN_DESTINATION = 8,
};

// All but the hash and the transport describe the outermost IP header.
struct flow {
	struct address source;
	struct address destination;
	__u64 hash;
	__u32 length;
	// Routing rules match these: the ports and protocol behind the outermost header.
	__be16 ports[2];
	__u8 outer_protocol;
	// The transport header is the one inside a tunnel, if there is one. Its
	// offset counts from the start of the packet; protocol is 0 for a fragment.
	__u16 transport;
	__u16 transport_length;
	// The sum of the addresses in the transport's pseudo-header.
	__u16 address_sum;
	__u8 protocol;
	__u8 family;
	__u8 tos;
	__u8 ttl;
	__u8 flags;
};

INLINE __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	return hash ^ hash >> 32;
}

// The uses of the hash take different bits, so that they are independent.
INLINE __u32 hash_point(__u64 hash)
{
	return hash >> 48;
}

// hash_scale spreads flows evenly over 0 to count-1.
INLINE __u32 hash_scale(__u64 hash, __u32 count)
{
	return (hash >> 16 & 0xffffffff) * count >> 32;
}

// Flow label 0 would mean none (RFC 6437 section 2).
INLINE __u32 hash_flow_label(__u64 hash)
{
	return hash & 0xfffff ?: 1;
}

INLINE bool is_extension(__u32 protocol)
{
	return protocol == PROTO_HOP_BY_HOP || protocol == PROTO_ROUTING || protocol == PROTO_FRAGMENT ||
	       protocol == PROTO_AUTH || protocol == PROTO_OPTIONS;
}

INLINE bool is_tunnel(__u32 protocol)
{
	return protocol == PROTO_IPV4 || protocol == PROTO_IPV6;
}

INLINE bool has_ports(__u32 protocol)
{
	return protocol == PROTO_TCP || protocol == PROTO_UDP || protocol == PROTO_SCTP ||
	       protocol == PROTO_UDPLITE || protocol == PROTO_DCCP;
}

// The place and type of the header that follows the extension headers.
struct chain {
	__u32 offset;
	__u8 next;
	bool fragment;
	bool routed;
	bool needs_stack;
};

INLINE int walk_chain(const struct packet *packet, struct chain *chain)
{
	struct srh header;

#pragma nounroll
	for (int i = 0; i < MAX_EXTENSION_HEADERS; i++) {
		__u8 type = chain->next;

		if (!READ(packet, chain->offset, &header))
			break;
		chain->next = header.next;
		if (type == PROTO_FRAGMENT) {
			chain->fragment = true;
			chain->offset += sizeof(header);
			return 0;
		}
		if (type == PROTO_HOP_BY_HOP)
			chain->needs_stack = true;
		if (type == PROTO_ROUTING)
			chain->routed = true;
		chain->offset += type == PROTO_AUTH ? (header.length + 2) * 4 : (header.length + 1) * 8;
		if (!is_extension(chain->next))
			return 0;
	}
	chain->needs_stack = true;
	return 0;
}

GLOBAL int walk_skb_chain(struct __sk_buff *skb, struct chain *chain)
{
	struct packet packet = skb_packet(skb);

	return chain ? walk_chain(&packet, chain) : 0;
}

GLOBAL int walk_xdp_chain(struct xdp_md *xdp, struct chain *chain)
{
	struct packet packet = xdp_packet(xdp);

	return chain ? walk_chain(&packet, chain) : 0;
}

INLINE bool is_martian_ipv4(__be32 address)
{
	__u8 first = bpf_ntohl(address) >> 24;

	return first == 0 || first == 127 || (first & 0xf0) == 224 || address == 0xffffffff;
}

INLINE bool is_martian_ipv6(const struct address *address)
{
	return (address->word[0] & bpf_htons(0xff00)) == bpf_htons(0xff00) ||
	       (address->word[0] & bpf_htons(0xffc0)) == bpf_htons(0xfe80) ||
	       (!address->word[0] && !(address->word[1] & ~bpf_cpu_to_be64(1)));
}

// packet_end says where an IP packet ends, or 0 if that is past the frame.
INLINE __u32 packet_end(const struct packet *packet, __u32 offset, __u32 length)
{
	// An aggregate of more than 64 KiB has no length in its header.
	if (packet->is_skb && packet->length > 0xffff)
		return packet->length;
	return offset + length <= packet->length ? offset + length : 0;
}

INLINE __u64 get_seed(void)
{
	struct settings *settings = get_settings();

	return settings ? settings->seed : 0;
}

INLINE __u64 sum_halves(__u64 word)
{
	return (word >> 32) + (__u32)word;
}

// hash_transport adds to flow->hash, which holds the addresses so far.
INLINE void hash_transport(const struct packet *packet, __u32 protocol, __u32 start, __u32 end, __u32 entropy,
			   bool outer, struct flow *flow)
{
	flow->protocol = protocol;
	flow->transport = start;
	flow->transport_length = end - start;
	if (start > end || (has_ports(protocol) && (start + sizeof(entropy) > end || !READ(packet, start, &entropy))))
		flow->flags |= FLOW_NEEDS_STACK;
	if (outer && has_ports(protocol))
		__builtin_memcpy(flow->ports, &entropy, sizeof(entropy));
	flow->hash = mix(mix(flow->hash, (__u64)protocol << 32 | entropy), 0);
}

// Only the first fragment has ports, so none of them may be hashed by ports.
#define PROTO_OF_FRAGMENT 0

INLINE int parse_ipv4(const struct packet *packet, __u32 offset, bool outer, struct flow *flow)
{
	__u64 seed = get_seed();
	union {
		struct ipv4 ip;
		__u32 word[5];
	} header;

	if (!flow || !READ(packet, offset, &header))
		return false;

	struct ipv4 *ip = &header.ip;
	__u32 header_len = (ip->version_length & 0xf) * 4, end = packet_end(packet, offset, bpf_ntohs(ip->length));
	__u64 addresses = (__u64)ip->source + ip->destination;

	if (ip->version_length >> 4 != 4 || header_len < sizeof(*ip) || offset + header_len > end)
		return false;
	if (header_len > sizeof(*ip))
		flow->flags |= FLOW_NEEDS_STACK;
	else if (fold(addresses + header.word[0] + header.word[1] + header.word[2]) != 0xffff)
		return false;
	if (outer) {
		flow->source = (struct address){{ip->source}};
		flow->destination = (struct address){{ip->destination}};
		flow->length = end - offset;
		flow->family = FAMILY_IPV4;
		flow->tos = ip->tos;
		flow->ttl = ip->ttl;
		flow->outer_protocol = ip->protocol;
		if (!(ip->fragment & IPV4_DONT_FRAGMENT))
			flow->flags |= FLOW_MAY_FRAGMENT;
		if (is_martian_ipv4(ip->source))
			flow->flags |= FLOW_MARTIAN_SOURCE;
		if (is_martian_ipv4(ip->destination))
			flow->flags |= FLOW_MARTIAN_DESTINATION;
	}
	if (!packet->is_skb)
		flow->address_sum = fold(addresses);
	flow->hash = mix(mix(seed, ip->source), ip->destination);
	hash_transport(packet, ip->fragment & IPV4_FRAGMENT ? PROTO_OF_FRAGMENT : ip->protocol, offset + header_len, end, 0, outer, flow);
	return true;
}

INLINE int parse_ipv6(const struct packet *packet, void *context, __u32 offset, bool outer, struct flow *flow)
{
	__u64 seed = get_seed();
	struct ipv6 spare, *ip = PEEK(packet, offset, &spare);

	if (!flow || !ip)
		return false;

	__u32 word = bpf_ntohl(ip->flow), end = packet_end(packet, offset, sizeof(*ip) + bpf_ntohs(ip->payload_length));

	if (word >> 28 != 6 || !end)
		return false;
	if (outer) {
		flow->source = ip->source;
		flow->destination = ip->destination;
		flow->length = end - offset;
		flow->family = FAMILY_IPV6;
		flow->tos = word >> 20;
		flow->ttl = ip->hop_limit;
		flow->outer_protocol = ip->next;
		if (is_martian_ipv6(&ip->source))
			flow->flags |= FLOW_MARTIAN_SOURCE;
		if (is_martian_ipv6(&ip->destination))
			flow->flags |= FLOW_MARTIAN_DESTINATION;
	}

	__u64 *source = ip->source.word, *destination = ip->destination.word;

	flow->hash = mix(mix(mix(mix(seed, source[0]), source[1]), destination[0]), destination[1]);
	if (!packet->is_skb)
		flow->address_sum = fold(sum_halves(source[0]) + sum_halves(source[1]) + sum_halves(destination[0]) +
					 sum_halves(destination[1]));

	__u32 protocol = ip->next, start = offset + sizeof(*ip), entropy = 0;

	if (is_extension(protocol)) {
		struct chain chain = {.offset = start, .next = protocol};

		if (packet->is_skb)
			walk_skb_chain(context, &chain);
		else
			walk_xdp_chain(context, &chain);
		protocol = chain.fragment ? PROTO_OF_FRAGMENT : chain.next;
		start = chain.offset;
		if (outer)
			flow->outer_protocol = chain.next;
		if (chain.needs_stack || (chain.routed && !is_tunnel(chain.next)))
			flow->flags |= FLOW_NEEDS_STACK;
		// Hosts change the flow label of a live connection, so it counts only
		// where another headend has put the hash of a payload that we cannot read.
		if (chain.routed && !has_ports(chain.next))
			entropy = word & 0xfffff;
	}
	hash_transport(packet, protocol, start, end, entropy, outer, flow);
	return true;
}

#define DEFINE_PARSERS(hook, context_type)                                                              \
	GLOBAL int parse_##hook##_ipv4(context_type *context, __u32 offset, __u32 outer, struct flow *flow) \
	{                                                                                               \
		struct packet packet = hook##_packet(context);                                          \
		return parse_ipv4(&packet, offset, outer, flow);                                        \
	}                                                                                               \
	GLOBAL int parse_##hook##_ipv6(context_type *context, __u32 offset, __u32 outer, struct flow *flow) \
	{                                                                                               \
		struct packet packet = hook##_packet(context);                                          \
		return parse_ipv6(&packet, context, offset, outer, flow);                               \
	}                                                                                               \
	INLINE bool parse_##hook##_layer(context_type *context, __u32 offset, bool ipv6, bool outer,    \
					 struct flow *flow)                                             \
	{                                                                                               \
		return ipv6 ? parse_##hook##_ipv6(context, offset, outer, flow)                         \
			    : parse_##hook##_ipv4(context, offset, outer, flow);                        \
	}                                                                                               \
	INLINE bool parse_##hook(context_type *context, __u32 offset, bool ipv6, struct flow *flow)     \
	{                                                                                               \
		if (!parse_##hook##_layer(context, offset, ipv6, true, flow))                           \
			return false;                                                                   \
		if (is_tunnel(flow->protocol) &&                                                        \
		    !parse_##hook##_layer(context, flow->transport, flow->protocol == PROTO_IPV6, false, flow)) \
			flow->flags |= FLOW_NEEDS_STACK;                                                \
		return true;                                                                            \
	}

// parse_skb and parse_xdp fill in a zeroed flow from the IP header at offset,
// and fail if that is malformed. A tunnel is hashed by the flow one level inside.
DEFINE_PARSERS(skb, struct __sk_buff)
DEFINE_PARSERS(xdp, struct xdp_md)

INLINE void store_ttl(struct __sk_buff *skb, __u32 offset, const struct flow *flow, __u8 ttl)
{
	if (flow->family == FAMILY_IPV6) {
		bpf_skb_store_bytes(skb, offset + __builtin_offsetof(struct ipv6, hop_limit), &ttl, sizeof(ttl), 0);
	} else if (!bpf_skb_store_bytes(skb, offset + __builtin_offsetof(struct ipv4, ttl), &ttl, sizeof(ttl), 0)) {
		bpf_l3_csum_replace(skb, offset + __builtin_offsetof(struct ipv4, checksum), bpf_htons(flow->ttl << 8),
				    bpf_htons(ttl << 8), sizeof(__u16));
	}
}

// The packets that an skb stands for on the wire.
struct load {
	__u32 packets;
	__u32 bytes;
	__u32 largest;
};

// measure sizes an aggregate (GRO, GSO) by its segments. The sizes count from
// start; length runs from there to the end of the packet.
INLINE struct load measure(struct __sk_buff *skb, const struct flow *flow, __u32 start, __u32 length)
{
	struct load load = {1, length, length};
	__u32 segment = skb->gso_size;

	if (!segment)
		return load;

	__u8 data_offset = 2 << 4; // the two words of UDP

	if (flow->protocol == PROTO_TCP)
		bpf_skb_load_bytes(skb, flow->transport + 12, &data_offset, 1);

	__u32 headers = flow->transport - start + (data_offset >> 4) * 4;

	if (length > headers + segment) {
		load.packets = (length - headers + segment - 1) / segment;
		load.bytes += (load.packets - 1) * headers;
		load.largest = headers + segment;
	}
	return load;
}
