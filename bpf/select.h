// The one selection that every hook uses: route, class, member, counter.
#pragma once

#include "flow.h"

#define AF_INET 2
#define AF_INET6 10

// take_shortcut tries the route cache: one cache line, where the kernel's hash table takes three in a row.
INLINE bool take_shortcut(const struct route_key *key, struct route *route)
{
	__u64 rest = key->table | (__u64)key->family << 32 | (__u64)key->length << 48;
	__u64 hash = mix(mix(mix(0, key->prefix.word[0]), key->prefix.word[1]), rest);
	__u32 index = hash >> (64 - SHORTCUT_BITS);
	struct shortcuts *line = bpf_map_lookup_elem(&pccd_shortcuts, &index);

	if (!line)
		return false;

	// Which of the two it is would be mispredicted, so no branch chooses.
	__u64 second = (__u64)(__u32)(line->way[0].value ^ hash) - 1;

	barrier_var(second);
	struct shortcut *shortcut = &line->way[~second >> 63];
	__u64 value = *(volatile __u64 *)&shortcut->value;

	if (!value || (__u32)value != (__u32)hash || shortcut->rest != rest || !same_address(&shortcut->prefix, &key->prefix))
		return false;
	*route = (struct route){.policy = value >> 36, .kind = value >> 33 & 7, .mirrored = value >> 32 & 1};
	return true;
}

GLOBAL int find_prefix(const struct route_key *key, struct route *route)
{
	if (!key || !route)
		return false;
	if (take_shortcut(key, route))
		return true;

	// Linux 6.1 takes no argument of a global function as a key.
	struct route_key copy = *key;
	struct route *found = bpf_map_lookup_elem(&pccd_routes, &copy);

	if (!found)
		return false;
	*route = *found;
	return true;
}

// find_route copies the longest match in a table into route. It probes a hash
// table once for each prefix length in use, which beats a trie's pointer chase.
GLOBAL int find_route(__u32 table, const struct flow *flow, __u32 ours_only, struct route *route)
{
	struct settings *settings = get_settings();

	if (!settings || !flow || !route)
		return false;

	__u64 family = flow->family & 1;
	struct length *lengths = settings->lengths[family];
	struct route_key key = {.table = table, .family = family};
	__u8 length = lengths[LENGTH_LIST].next;

#pragma nounroll
	for (int i = 0; i <= 128 && length != LENGTH_LIST; i++) {
		struct length *entry = &lengths[length];

		key.length = length;
		key.prefix.word[0] = flow->destination.word[0] & entry->mask.word[0];
		key.prefix.word[1] = flow->destination.word[1] & entry->mask.word[1];

		if (find_prefix(&key, route) && !(ours_only && route->kind == ROUTE_FOREIGN))
			return true;
		length = entry->next;
	}
	return false;
}

// find_link_route fails where more than one of a link's tables match, since only
// the kernel's rules can decide between them.
INLINE bool find_link_route(const struct link *link, const struct flow *flow, struct route *route)
{
	int matches = 0;

#pragma unroll
	for (int i = 0; i < MAX_TABLES; i++) {
		if (!link->tables[i])
			break;
		if (find_route(link->tables[i], flow, false, route))
			matches++;
	}
	return matches == 1 && route->kind != ROUTE_FOREIGN;
}

INLINE void describe_flow(struct bpf_fib_lookup *query, __u32 link, const struct flow *flow)
{
	*query = (struct bpf_fib_lookup){
		.family = AF_INET,
		.ifindex = link,
		.l4_protocol = flow->outer_protocol,
		.sport = flow->ports[0],
		.dport = flow->ports[1],
	};
	if (flow->family == FAMILY_IPV6) {
		query->family = AF_INET6;
		query->flowinfo = bpf_htonl(flow->tos << 20);
	} else {
		query->tos = flow->tos;
	}
	// The kernel would not answer for such a source.
	if (!(flow->flags & FLOW_MARTIAN_SOURCE))
		__builtin_memcpy(query->ipv6_src, &flow->source, sizeof(flow->source));
	__builtin_memcpy(query->ipv6_dst, &flow->destination, sizeof(flow->destination));
}

// kernel_agrees says whether the kernel's own lookup ends at the route that we
// found, and not at a more specific one or a local address. All that the kernel
// tells is that its route encapsulates or discards.
INLINE bool kernel_agrees(void *context, __u32 link, const struct flow *flow, const struct route *route, bool drops)
{
	if (route->mirrored)
		return true;

	struct bpf_fib_lookup query;

	describe_flow(&query, link, flow);

	long answer = bpf_fib_lookup(context, &query, sizeof(query), 0);

	return answer == BPF_FIB_LKUP_RET_UNSUPP_LWT || (drops && answer == BPF_FIB_LKUP_RET_BLACKHOLE);
}

#define CACHE_LINE 64
#define TYPICAL_RECORD 640

// BPF has no such instruction, but the CPU runs on past a load that nothing needs.
INLINE void prefetch(const void *memory)
{
	(void)*(volatile const __u8 *)memory;
}

INLINE struct counter *counter_at(__u32 ref)
{
	return dereference(ref + bpf_get_smp_processor_id() * (COUNTER_STRIDE / REF_UNIT));
}

// What pick returns in place of a member's reference, which is never this small.
enum pick_outcome { PICK_NO_POLICY, PICK_DROP, PICK_PLAIN, PICK_MEMBER };

// pick returns the reference to the member that carries a flow.
GLOBAL int pick(__u32 policy, __u32 class, __u64 hash)
{
	__u64 *entry = bpf_map_lookup_elem(&pccd_policies, &policy);
	__u64 refs = entry ? *(volatile __u64 *)entry : 0;
	__u32 ref = refs;
	void *chunk = ref ? chunk_of(ref) : NULL;

	if (!chunk)
		return PICK_NO_POLICY;

	struct record *record = in_chunk(chunk, ref * REF_UNIT);
	struct row row = record->rows[class % CLASSES];

	// With many policies the record is not in the cache. Asking for a typical
	// one whole makes one wait out of four: row, member, header and counter.
#pragma unroll
	for (int offset = CACHE_LINE; offset < TYPICAL_RECORD; offset += CACHE_LINE)
		prefetch((void *)record + offset);

	struct counter *counter = counter_at(refs >> 32);

	if (counter)
		prefetch(counter);

	if (!row.count)
		return record->drop ? PICK_DROP : PICK_PLAIN;

	__u32 at = ref * REF_UNIT + row.start * sizeof(struct run), count = row.count;
	__s64 point = hash_point(hash);

	// A binary search without branches, which random hashes would mispredict.
#pragma nounroll
	for (int i = 0; i < RUN_BITS && count > 1; i++) {
		__u32 half = count / 2, step = half * sizeof(struct run);
		struct run *middle = in_chunk(chunk, at + step);
		__s64 distance = middle->first - point - 1;

		barrier_var(distance);
		at += step & distance >> 63;
		count -= half;
	}
	return ref + ((struct run *)in_chunk(chunk, at))->member;
}

INLINE __u32 pick_for_flow(const struct settings *settings, __u32 policy, const struct flow *flow)
{
	return pick(policy, settings->dscp_class[flow->tos >> 2], flow->hash);
}

INLINE struct member *member_of(__u32 picked)
{
	return picked >= PICK_MEMBER ? dereference(picked) : NULL;
}

INLINE struct carriage *carriage_of(struct member *member, const struct flow *flow)
{
	return &member->carriage[flow->family & 1];
}

// Each CPU has its own copy, and no hook interrupts another, so plain adds do.
INLINE void count(const struct member *member, __u32 packets, __u32 bytes)
{
	struct counter *counter = counter_at(member->counter);

	if (counter) {
		counter->packets += packets;
		counter->bytes += bytes;
	}
}

// follow_vlan returns the link that frames with this tag belong to.
INLINE struct link *follow_vlan(struct link *link, __u32 tag)
{
	struct link_key key = {link->index, tag & VLAN_ID_MASK};

	return key.vlan ? bpf_map_lookup_elem(&pccd_links, &key) : link;
}

// skip_vlans moves *offset and *type past the tags in a frame.
INLINE struct link *skip_vlans(const struct packet *packet, struct link *link, __u32 *offset, __be16 *type)
{
	for (int i = 0; i < MAX_VLAN_TAGS; i++) {
		struct vlan vlan;

		if (!link || !is_vlan(*type))
			break;
		if (!READ(packet, *offset, &vlan))
			return NULL;
		link = follow_vlan(link, bpf_ntohs(vlan.tag));
		*offset += sizeof(vlan);
		*type = vlan.type;
	}
	return link;
}

INLINE struct link *find_link(__u32 index)
{
	struct link_key key = {index};

	return bpf_map_lookup_elem(&pccd_links, &key);
}

INLINE bool is_addressed_to(const struct ether *ether, const struct link *link)
{
	return ether->destination[0] == link->mac[0] && ether->destination[1] == link->mac[1] &&
	       ether->destination[2] == link->mac[2];
}
