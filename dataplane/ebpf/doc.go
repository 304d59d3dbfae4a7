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
// A tunnel route has the policy's MTU, and points to a nexthop on a tunnel device
// ([Datapath.AttachDevice]) whose ip6 encapsulation holds a [TunnelKey]. The
// device's program classifies, picks, pushes the header and sends the packet, also
// for the router's own traffic.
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
// class 0 past that route.
//
// # Packets too big for seg6
//
// The kernel's seg6 drops them silently. The tc program counts and rate-limits
// them, and sets [Carriage.OversizeMark]. Its rule leads to a table whose
// default routes have that MTU, and a nexthop on the tunnel device with the
// [Datapath.FragmentsKey]. The kernel then sends the ICMP error or fragments, and
// the device encapsulates the fragments.
package ebpf
