// pccd's programs, as one object. docs/ebpf.md explains how they fit together.

#include "device.h"
#include "egress.h"
#include "ingress.h"
#include "lwt.h"
#include "xdp.h"

// bpf_fib_lookup is only for programs with a licence compatible with the GPL.
char licence[] SEC("license") = "Dual MIT/GPL";

// pccd_trace is never attached. The daemon runs it on a made-up packet to learn
// what the hooks would pick: in goes the policy, out come pick and flow label.
SEC("tc")
int pccd_trace(struct __sk_buff *skb)
{
	struct settings *settings = get_settings();
	struct flow flow = {};

	if (!settings || !parse_skb(skb, ETHER_LEN, skb->protocol == ETHER_IPV6, &flow))
		return PICK_NO_POLICY;

	__u32 policy = skb->cb[0];

	skb->cb[0] = hash_flow_label(flow.hash);
	return pick_for_flow(settings, policy, &flow);
}

// These name the types that Go needs and that no map's definition mentions.
const enum limit *export_limit;
const enum family *export_family;
const enum route_kind *export_route_kind;
const enum member_kind *export_member_kind;
const enum router_flag *export_router_flag;
const enum key_flag *export_key_flag;
const enum tunnel_flag *export_tunnel_flag;
const enum event *export_event;
const enum pick_outcome *export_pick;
const struct record *export_record;
const struct run *export_run;
const struct member *export_member;
const struct counter *export_counter;
