// Wire formats, and reading them alike from an skb and an XDP frame.
#pragma once

#include "tables.h"

#define ETHER_LEN 14
#define ETHER_IPV4 bpf_htons(0x0800)
#define ETHER_IPV6 bpf_htons(0x86dd)
#define ETHER_MPLS bpf_htons(0x8847)
#define ETHER_VLAN bpf_htons(0x8100)
#define ETHER_QINQ bpf_htons(0x88a8)

#define VLAN_ID_MASK 0xfff
#define MAX_VLAN_TAGS 2

enum protocol {
	PROTO_HOP_BY_HOP = 0,
	PROTO_ICMP = 1,
	PROTO_IPV4 = 4,
	PROTO_TCP = 6,
	PROTO_UDP = 17,
	PROTO_DCCP = 33,
	PROTO_IPV6 = 41,
	PROTO_ROUTING = 43,
	PROTO_FRAGMENT = 44,
	PROTO_AUTH = 51,
	PROTO_ICMPV6 = 58,
	PROTO_OPTIONS = 60,
	PROTO_SCTP = 132,
	PROTO_UDPLITE = 136,
};

struct ether {
	__u16 destination[3];
	__u16 source[3];
	__be16 type;
};

struct vlan {
	__be16 tag;
	__be16 type;
};

#define IPV4_DONT_FRAGMENT bpf_htons(0x4000)
#define IPV4_FRAGMENT bpf_htons(0x3fff)

struct ipv4 {
	__u8 version_length;
	__u8 tos;
	__be16 length;
	__be16 id;
	__be16 fragment;
	__u8 ttl;
	__u8 protocol;
	__u16 checksum;
	__be32 source;
	__be32 destination;
};

struct ipv6 {
	__be32 flow;
	__be16 payload_length;
	__u8 next;
	__u8 hop_limit;
	struct address source;
	struct address destination;
};

#define ROUTING_TYPE_SRH 4

// RFC 8754 section 2. Every extension header begins with next and length.
struct srh {
	__u8 next;
	__u8 length;
	__u8 type;
	__u8 segments_left;
	__u8 last_entry;
	__u8 flags;
	__be16 tag;
} __attribute__((aligned(8)));

// A label stack entry in host order (RFC 3032 section 2.1).
#define LABEL_SHIFT 12
#define LABEL_TC_SHIFT 9
#define LABEL_TC_MASK 0xe00
#define LABEL_BOTTOM 0x100
#define LABEL_TTL_MASK 0xff

struct packet {
	void *data;
	void *end;
	// NULL under XDP, where the whole frame lies between data and end.
	struct __sk_buff *skb;
	bool is_skb;
	__u32 length;
};

INLINE struct packet skb_packet(struct __sk_buff *skb)
{
	return (struct packet){(void *)(long)skb->data, (void *)(long)skb->data_end, skb, true, skb->len};
}

INLINE struct packet xdp_packet(struct xdp_md *xdp)
{
	void *data = (void *)(long)xdp->data, *end = (void *)(long)xdp->data_end;

	return (struct packet){data, end, NULL, false, end - data};
}

// No header that we read lies further in, and the verifier needs a bound.
#define OFFSET_MASK 0x7fff

INLINE void *packet_at(const struct packet *packet, __u64 offset)
{
	barrier_var(offset);
	return packet->data + (offset & OFFSET_MASK);
}

// PEEK points to the header at offset, or is NULL if that is not all there. Where
// an skb holds the header in its pages, it is copied to *spare.
#define PEEK(packet, offset, spare)                                                                    \
	({                                                                                             \
		typeof(spare) at_ = packet_at(packet, offset);                                         \
		if (__builtin_expect((void *)(at_ + 1) > (packet)->end, 0))                            \
			at_ = (packet)->is_skb && !bpf_skb_load_bytes((packet)->skb, offset, spare, sizeof(*at_)) \
				      ? spare                                                          \
				      : NULL;                                                          \
		at_;                                                                                   \
	})

// READ copies the header at offset into *to, and says whether it was all there.
#define READ(packet, offset, to)                                       \
	({                                                             \
		typeof(*(to)) spare_, *from_ = PEEK(packet, offset, &spare_); \
		if (from_)                                             \
			*(to) = *from_;                                \
		from_ != NULL;                                         \
	})

INLINE bool is_vlan(__be16 type)
{
	return type == ETHER_VLAN || type == ETHER_QINQ;
}

INLINE bool same_address(const struct address *a, const struct address *b)
{
	return a->word[0] == b->word[0] && a->word[1] == b->word[1];
}

// fold gives the 16-bit one's complement sum of a wider one (RFC 1071).
INLINE __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}
