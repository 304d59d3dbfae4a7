// Package fwmark numbers the marks that only pccd's BPF programs set, and the
// routing tables of the same numbers that they lead to. The low bits are a steered
// table's number or an MTU. The numbers never change, so that a process finds the
// tables of an earlier one.
package fwmark

const (
	classTables    = 0x70 << 24
	plainTables    = 0x71 << 24
	oversizeTables = 0x72 << 24
	// vrfOversizeTables are those of release 499eb48 for packets too big in a VRF.
	vrfOversizeTables = 1 << 31

	// MaxTable is the highest table that can have a [Plain] mark.
	MaxTable = 1<<24 - 1
)

// Plain is the mark that takes an empty class 0 past pccd's tables. Release
// 499eb48 also kept a table of that number.
func Plain(table uint32) uint32 { return plainTables | table }

// Classes is the table in which release 499eb48 kept the classes above 0.
func Classes(table uint32) uint32 { return classTables | table }

// Oversize is the table that makes the kernel answer or fragment what seg6 would drop.
func Oversize(mtu int) uint32 { return oversizeTables | uint32(mtu) }

// IsOversize reports whether a table is one of [Oversize].
func IsOversize(number uint32) bool { return number&^MaxTable == oversizeTables }

// IsTable reports whether a table is one of these.
func IsTable(number uint32) bool {
	return number >= classTables && number <= oversizeTables|MaxTable || number >= vrfOversizeTables
}

// Steered is the inverse of [Classes] and [Plain]. It leaves other numbers as they are.
func Steered(number uint32) uint32 {
	if number >= classTables && number < oversizeTables {
		return number & MaxTable
	}
	return number
}
