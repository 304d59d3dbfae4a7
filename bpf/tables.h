// The maps and the records inside them. Go's types are generated from these.
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define INLINE static __always_inline
// A global function is verified once, not along every path that reaches it.
// The price is that its pointer arguments must be checked for NULL.
#define GLOBAL __noinline

enum limit {
	CLASSES = 8,
	MAX_TABLES = 4,
	MAX_HOPS = 16,
	MAX_HOP_LABELS = 4,
	MAX_LIST_LABELS = 30,
	// The most that bpf_lwt_push_encap takes, and that a driver leaves room for.
	MAX_SHORT_HEADER = 256,
	// IPv6 and an SRH of 64 SIDs.
	MAX_HEADER = 1072,
	// A class has at most 2^RUN_BITS bucket ranges.
	RUN_BITS = 13,
	CHUNK_SIZE = 1 << 21,
	// Room past a chunk's end, so that any masked offset can be read.
	CHUNK_SLACK = 1024,
	MAX_CHUNKS = 1024,
	// A reference to the arena is a byte address divided by this.
	REF_UNIT = 8,
	// The distance between the CPUs' copies of a counter.
	COUNTER_STRIDE = 256,
	WAY_BITS = 8,
	SHORTCUT_BITS = 14,
	// The head and the end of a list of prefix lengths.
	LENGTH_LIST = 255,
};

enum family { FAMILY_IPV4, FAMILY_IPV6, FAMILY_MPLS };

struct address {
	__u64 word[2];
};

// One prefix length, linked to the next shorter one that is in use.
struct length {
	struct address mask;
	__u32 next;
	__u32 pad;
};

// What else on the router has a say in a packet's fate.
enum router_flag {
	// seg6 has fragmented an outer packet. This one the programs set, and nothing clears.
	ROUTER_OUTER_FRAGMENTS = 1 << 27,
	// The stack would check what XDP sends, so XDP passes everything.
	ROUTER_CHECKS = 1 << 28,
	// Netfilter may change a packet's address or mark after the ingress program.
	ROUTER_REROUTES = 1 << 29,
	// An IPsec policy matches outer packets, so the stack must send them.
	ROUTER_PROTECTS_OUTER = 1 << 30,
	// Below the flags: the link by which the tunnel device gives packets to the stack.
	ROUTER_STACK_LINK = ROUTER_OUTER_FRAGMENTS - 1,
};

struct settings {
	struct address source;
	__u64 seed;
	// When the next ICMP error is due, in nanoseconds since boot.
	__u64 icmp_due;
	// IP packets up to this size need nothing from the ingress program.
	__u32 ingress_floor;
	__u32 router;
	__u8 dscp_class[64];
	__u8 tc_class[8];
	struct length lengths[2][256];
};

// A link, or with a VLAN ID the link that such frames belong to.
struct link_key {
	__u32 index;
	__u32 vlan;
};

struct link {
	__u32 index;
	// Ends early with 0.
	__u32 tables[MAX_TABLES];
	__u16 mac[3];
	// 14, or 0 for a link without Ethernet headers.
	__u8 header_len;
	// A VLAN link that has the ingress program itself.
	__u8 hooked;
	// XDP runs in the stack here, not in the driver.
	__u8 generic_xdp;
	__u8 pad[3];
};

// An IPv4 address fills the first four bytes, and a label is the first word.
struct route_key {
	struct address prefix;
	__u32 table;
	__u16 family;
	__u16 length;
};

enum route_kind {
	ROUTE_GROUP = 1,
	ROUTE_TUNNEL,
	ROUTE_TUNNEL_BINDING,
	ROUTE_GROUP_BINDING,
	ROUTE_FOREIGN,
};

struct route {
	__u32 policy;
	__u32 class_mark;
	__u16 kind;
	__u16 mirrored;
};

// An entry of the route cache: a copy of a route without a class mark. The value is
// one word, so the daemon changes it in one store, and it repeats the key's hash, so
// a program that races a change of key sees no match.
struct shortcut {
	struct address prefix;
	// table:32 family:16 length:16, from the lowest bit
	__u64 rest;
	// hash:32 mirrored:1 kind:3 policy:28, from the lowest bit; 0 is vacant
	__u64 value;
};

struct shortcuts {
	struct shortcut way[2];
};

// A bucket range gives a member the hash buckets from first up to the next range's.
struct run {
	__u16 first;
	// In REF_UNITs from the start of the record.
	__u16 member;
};

struct row {
	// In bucket ranges from the start of the record.
	__u16 start;
	// 0 where the class follows plain routing.
	__u16 count;
};

// A policy in the arena. Its bucket ranges follow, then its members.
struct record {
	struct row rows[CLASSES];
	__u32 drop;
	// Where the part that only the daemon reads begins.
	__u32 ledger;
};

struct carriage {
	// The packet hashes that lead to this member of the kernel's group: the
	// lowest, and above it their number. One word, so one store changes both.
	__u64 range;
	__u32 oversize_mark;
	__u16 mtu;
	__u16 explicit_null;
};

enum member_kind { MEMBER_SRV6 = 1, MEMBER_MPLS, MEMBER_TOO_LONG };

// A segment list. Its header follows: IPv6 and SRH, or the labels as numbers.
struct member {
	struct carriage carriage[2];
	__u32 self;
	__u32 counter;
	__u16 header_len;
	__u8 kind;
	__u8 class;
	// Its first SID has one next hop, over Ethernet.
	__u8 one_way;
	// It leaves by the hops of an adjacency SID, which follows the header.
	__u8 via;
	__u8 pad[2];
};

struct counter {
	__u64 packets;
	__u64 bytes;
};

struct first_sid {
	// A link that leads to it or, with PINNED, the key of its hops in pccd_hops.
	__u32 link;
	__u32 hops;
};

// No label or link index has these bits.
enum key_flag {
	PINNED = 1U << 31,
	// In pccd_senders: the link has our XDP program, and is still in this namespace.
	RECEIVER = 1U << 31,
};

// The tunnel ID of a nexthop on the tunnel device: a policy's slot, and flags.
enum tunnel_flag {
	TUNNEL_POLICY = (1 << 28) - 1,
	// End.B6.Encaps: the packet's own SRH is advanced first.
	TUNNEL_BINDING = 1 << 28,
	// The ingress program has counted the packet, and left its member in the hash.
	TUNNEL_FRAGMENTS = 1 << 29,
	// An empty class 0 follows the table that the device belongs to.
	TUNNEL_OWN_TABLE = 1 << 30,
};

struct hop {
	__u32 link;
	__u16 mtu;
	__u16 macs[6];
	__u16 label_count;
	__u32 labels[MAX_HOP_LABELS];
};

struct hops {
	__u32 count;
	struct hop hop[MAX_HOPS];
};

// A FIB cache entry: the result of the lookup of a first SID, good for one jiffy.
struct way {
	struct address sid;
	__u64 tick;
	__u32 link;
	// The largest packet known to fit.
	__u32 fits;
	__u16 macs[6];
	__u32 pad;
};

enum event {
	EVENT_DROP_UPON_INVALID,
	EVENT_DROP_NO_POLICY,
	EVENT_DROP_LOOP,
	EVENT_DROP_PUSH_FAILED,
	EVENT_DROP_AGGREGATE_NOT_TCP,
	EVENT_DROP_LIST_TOO_LONG,
	EVENT_DROP_NO_NEIGHBOR,
	EVENT_DROP_BINDING_REFUSED,
	EVENT_DROP_LABEL_TTL,
	EVENT_DROP_LABEL_TOO_BIG,
	EVENT_DROP_ICMP_RATE_LIMITED,
	EVENT_ICMP_TOO_BIG,
	EVENT_FRAGMENTED,
	EVENT_PLAIN_ROUTED,
	EVENT_LABEL_LEFT_TO_KERNEL,
	EVENT_XDP_REDIRECTED,
	EVENT_XDP_PASSED,
	EVENT_COUNT,
};

#define MAP(name, map_type, key_type, value_type, entries, flags) \
	struct {                                                  \
		__uint(type, BPF_MAP_TYPE_##map_type);            \
		__type(key, key_type);                            \
		__type(value, value_type);                        \
		__uint(max_entries, entries);                     \
		__uint(map_flags, flags);                         \
	} name SEC(".maps")

#define SIZED_BY_LOADER 1

MAP(pccd_settings, ARRAY, __u32, struct settings, 1, BPF_F_MMAPABLE);
MAP(pccd_links, HASH, struct link_key, struct link, 8192, BPF_F_NO_PREALLOC);
MAP(pccd_routes, HASH, struct route_key, struct route, SIZED_BY_LOADER, BPF_F_NO_PREALLOC);
MAP(pccd_shortcuts, ARRAY, __u32, struct shortcuts, 1 << SHORTCUT_BITS, BPF_F_MMAPABLE);
// The reference to each policy's record, or 0, and above it that to its first counter.
MAP(pccd_policies, ARRAY, __u32, __u64, SIZED_BY_LOADER, BPF_F_MMAPABLE);
MAP(pccd_sids, HASH, struct address, struct first_sid, SIZED_BY_LOADER, BPF_F_NO_PREALLOC);
MAP(pccd_hops, HASH, __u32, struct hops, SIZED_BY_LOADER, BPF_F_NO_PREALLOC);
MAP(pccd_events, PERCPU_ARRAY, __u32, __u64, EVENT_COUNT, 0);
MAP(pccd_ways, PERCPU_ARRAY, __u32, struct way, 1 << WAY_BITS, 0);
// The links whose drivers can send XDP frames. The kernel deletes those that go.
MAP(pccd_senders, DEVMAP_HASH, __u32, __u32, 1024, 0);

// The arena is memory shared with the daemon, added a chunk at a time.
struct chunk {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, CHUNK_SIZE + CHUNK_SLACK);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE);
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, __u32);
	__uint(max_entries, MAX_CHUNKS);
	__array(values, struct chunk);
} pccd_arena SEC(".maps");

// The kernel's ID of that map. Programs with the same one share records and counters.
// Policies' slots mean something only in one arena, so the tunnel device leaves a nexthop
// of another to the next filter, which is the program of the process that made it.
volatile const __u32 arena_id;

INLINE struct settings *get_settings(void)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(&pccd_settings, &zero);
}

INLINE void *chunk_of(__u32 ref)
{
	__u32 index = ref / (CHUNK_SIZE / REF_UNIT), zero = 0;
	void *chunk = bpf_map_lookup_elem(&pccd_arena, &index);

	return chunk ? bpf_map_lookup_elem(chunk, &zero) : NULL;
}

INLINE void *in_chunk(void *chunk, __u32 address)
{
	return chunk + (address & (CHUNK_SIZE - 1));
}

INLINE void *dereference(__u32 ref)
{
	void *chunk = chunk_of(ref);

	return chunk ? in_chunk(chunk, ref * REF_UNIT) : NULL;
}

INLINE void note(enum event event)
{
	__u32 key = event;
	__u64 *count = bpf_map_lookup_elem(&pccd_events, &key);

	if (count)
		++*count;
}
