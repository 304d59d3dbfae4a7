// Package owntable numbers the routing tables that hold pccd's routes. Each
// stands for a steered table, which belongs to others. The numbers never change,
// so that a process finds the tables of an earlier one.
package owntable

const (
	routeTables   = 0x73 << 24
	defaultTables = 0x74 << 24
	// highTables stand for the steered tables above maxShort.
	highTables = 1 << 31
	maxShort   = 1<<24 - 1
)

// Routes returns the table of a steered table's prefixes, and of the throw
// routes that hand parts of them back.
func Routes(steered uint32) uint32 {
	if steered > maxShort {
		return highTables | steered
	}
	return routeTables | steered
}

// Default returns the table of a steered default route, which applies only once
// the steered table has been found to have nothing more specific.
func Default(steered uint32) (number uint32, exists bool) {
	return defaultTables | steered, steered <= maxShort
}

// Steered is the inverse of [Routes] and [Default].
func Steered(number uint32) (steered uint32, isOwn bool) {
	switch {
	case number > highTables|maxShort:
		return number &^ highTables, true
	case number&^maxShort == routeTables || number&^maxShort == defaultTables:
		return number & maxShort, true
	}
	return number, false
}

// IsOwn reports whether a table is one of these.
func IsOwn(number uint32) bool {
	_, isOwn := Steered(number)
	return isOwn
}
