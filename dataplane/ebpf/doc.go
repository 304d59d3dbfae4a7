// Package ebpf loads pccd's BPF programs and keeps their tables. The kernel's
// routes decide whether a packet enters a policy; these programs decide which
// segment list it takes, and count it. Package netlink owns the routes and
// drives this package.
//
// # Two ways into a policy
//
// A group route points to a nexthop group of seg6 or MPLS nexthops. The tc
// ingress program picks a member and sets a packet hash inside that member's
// [Slot], which needs fib_multipath_hash_policy=1.
//
// A tunnel route points to a nexthop whose BPF xmit program comes from
// [Datapath.Tunnel], with the policy's largest [Overhead] as its headroom. That
// program classifies, picks and pushes the header, also for the router's own
// traffic. SRv6 packets are then routed again; MPLS packets leave by a [Hop].
//
// On either kind, the XDP program finishes what it can ahead of the stack.
//
// # Order of changes
//
// Add with SetHops, SetPolicy and Steer before the kernel's routes; remove
// with Unsteer and RemovePolicy after them. Around the replacement of a group,
// call Narrow before and SetPolicy after.
//
// # Classes on group routes
//
// The route's group holds class 0 alone, so traffic that no hook sees stays in
// class 0. A packet for a member of another class gets [Route.ClassMark], whose
// rule leads to a table where the same prefix points to a group of those members.
//
// Where class 0 has no members, the route is a tunnel route, and its mark leads
// class 0 to a table with the route that it would take with no policy.
//
// # Packets too big for seg6
//
// The kernel's seg6 drops them silently. The tc program counts and rate-limits
// them, and sets [Carriage.OversizeMark]. Its rule leads to a table whose
// default routes have that MTU, locked, and a nexthop with the program from
// [Datapath.Mend], no headroom, on any interface but loopback. The kernel then
// sends the ICMP error or fragments, and the program encapsulates the fragments.
package ebpf
