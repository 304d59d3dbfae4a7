// Package fwmark numbers the routing tables that a packet reaches by a mark
// which only pccd's BPF programs set. Mark and table have the same number, whose
// low bits are a steered table's number or an MTU. The numbers never change, so
// that a process finds the tables of an earlier one.
package fwmark

const (
	classTables    = 0x70 << 24
	plainTables    = 0x71 << 24
	oversizeTables = 0x72 << 24
	// vrfOversizeTables hold a VRF's table number and an MTU, 16 bits each.
	vrfOversizeTables = 1 << 31

	// MaxTable is the highest table that can have a [Classes] and a [Plain] table.
	MaxTable = 1<<24 - 1
	// MaxVRFTable is the highest table that can have [VRFOversize] tables.
	MaxVRFTable = 1<<15 - 1
)

// Classes is the table that leads to the groups of the classes above 0.
func Classes(table uint32) uint32 { return classTables | table }

// Plain is the table of the routes that an empty class 0 follows.
func Plain(table uint32) uint32 { return plainTables | table }

// Oversize is the table that makes the kernel answer or fragment what seg6 would drop.
func Oversize(mtu int) uint32 { return oversizeTables | uint32(mtu) }

// VRFOversize stands in for [Oversize] in a VRF, and is reached by that one's
// mark. IPv6 sends Packet Too Big into the VRF of the route's device, so a
// packet from a VRF needs a route on that VRF's own.
func VRFOversize(table uint32, mtu int) uint32 { return vrfOversizeTables | table<<16 | uint32(mtu) }

// SplitVRFOversize is the inverse of [VRFOversize].
func SplitVRFOversize(number uint32) (table uint32, mtu int, ok bool) {
	return number >> 16 & MaxVRFTable, int(uint16(number)), number >= vrfOversizeTables
}

// IsTable reports whether a table is one of these.
func IsTable(number uint32) bool {
	return number >= classTables && number <= oversizeTables|MaxTable || number >= vrfOversizeTables
}

// IsClasses reports whether a table is one of [Classes].
func IsClasses(number uint32) bool { return number&^MaxTable == classTables }

// Steered is the inverse of [Classes] and [Plain]. It leaves other numbers as they are.
func Steered(number uint32) uint32 {
	if number >= classTables && number < oversizeTables {
		return number & MaxTable
	}
	return number
}
