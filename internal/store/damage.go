package store

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
)

// namesPerTable bounds a warning, so that thousands of routes hide no drain.
const namesPerTable = 8

// damage is a fault in the file that the store can start with.
type damage struct {
	summary string
	// changes are those of the commit that summary speaks of. An empty key stands
	// for a whole table.
	changes map[recordID]change
}

type change struct {
	verb  string
	value []byte
}

// compare adds the changes that lead from one commit to another.
func (d *damage) compare(before, after snapshot) {
	if d.changes == nil {
		d.changes = map[recordID]change{}
	}
	remaining := before.with(nil)
	for id, value := range after.with(nil) {
		old, existed := remaining[id]
		delete(remaining, id)
		if !existed {
			d.changes[id] = change{"added", bytes.Clone(value)}
		} else if !bytes.Equal(old, value) {
			d.changes[id] = change{"changed", bytes.Clone(old)}
		}
	}
	for id, old := range remaining {
		if !after.unreadable[id.table] {
			d.changes[id] = change{"removed", bytes.Clone(old)}
		}
	}
	for table := range after.unreadable {
		d.changes[recordID{table: table}] = change{}
	}
}

// describers name records for an operator, by table.
type describers map[string]func(key, value []byte) string

func (d *damage) words(names describers) string {
	ids := slices.SortedFunc(maps.Keys(d.changes), recordID.compare)
	var items []string
	counts := map[string]int{}
	omitted := 0
	for _, id := range ids {
		counts[id.table]++
		if counts[id.table] > namesPerTable {
			omitted++
			continue
		}
		items = append(items, names.describe(id, d.changes[id]))
	}
	if omitted > 0 {
		items = append(items, fmt.Sprintf("and %d more", omitted))
	}
	if len(items) == 0 {
		return d.summary
	}
	return d.summary + ": " + strings.Join(items, ", ")
}

func (names describers) describe(id recordID, c change) string {
	if id.key == "" {
		return fmt.Sprintf("any change to table %q", id.table)
	}
	var name string
	if describe := names[id.table]; describe != nil {
		name = describe([]byte(id.key), c.value)
	}
	// The bytes are damaged ones, so even an address's zone may hold anything.
	name = strings.Map(printable, name)
	return fmt.Sprintf("%s (%s)", cmp.Or(name, fmt.Sprintf("record %.80q of table %q", id.key, id.table)), c.verb)
}

func printable(r rune) rune {
	if unicode.IsPrint(r) {
		return r
	}
	return unicode.ReplacementChar
}
