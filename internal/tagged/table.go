package tagged

import (
	"bytes"
	"fmt"
)

// Store is what a [Table] needs of the store.
type Store interface {
	// Load calls each for the committed records of a table. The slices are
	// valid during the call only.
	Load(table string, each func(key, value []byte) error) error
	// Put stages a record, and may keep value.
	Put(table string, key, value []byte)
	// Delete stages the removal of a record.
	Delete(table string, key []byte)
}

// Table is a table of tagged records, and the way to it from format 1. Its
// owner puts and deletes records under Name.
type Table struct {
	Name string
	// Format1 is the name that the table had in format 1, if it existed. It must
	// differ from Name, since only the name tells how a record is laid out.
	Format1 string
	// Convert turns a record of format 1 into a tagged one. It may return its
	// arguments. A nil newKey drops the record; an error fails the load.
	Convert func(key, value []byte) (newKey, newValue []byte, err error)
	// Describe names a tagged record for an operator, in a warning that damage
	// to the store has lost it. It quotes names, and gives "" if it cannot tell.
	Describe func(key, value []byte) string
}

// describer is a [Store] that can report lost records.
type describer interface {
	Describe(table string, describe func(key, value []byte) string)
}

type conversion struct{ oldKey, key, value []byte }

// Load calls each for the table's records, and then for those of format 1,
// converted. It stages their move to the new table before each sees them, so
// what the owner puts or deletes later prevails. Call it once, before any other
// write to the table. The slices are valid during the call only, and read-only.
func (t Table) Load(store Store, each func(key, value []byte) error) error {
	if store, ok := store.(describer); ok && t.Describe != nil {
		store.Describe(t.Name, t.Describe)
		store.Describe(t.Format1, t.describeFormat1)
	}
	conversions, err := t.convert(store)
	if err != nil {
		return err
	}
	if len(conversions) == 0 {
		return store.Load(t.Name, each)
	}
	// A key in both tables was written after the upgrade, so its old record is stale.
	present := map[string]bool{}
	err = store.Load(t.Name, func(key, value []byte) error {
		present[string(key)] = true
		return each(key, value)
	})
	if err != nil {
		return err
	}
	for _, c := range conversions {
		store.Delete(t.Format1, c.oldKey)
		if c.key == nil || present[string(c.key)] {
			continue
		}
		store.Put(t.Name, c.key, c.value)
		if err := each(c.key, c.value); err != nil {
			return fmt.Errorf("table %s: %w", t.Format1, err)
		}
	}
	return nil
}

func (t Table) convert(store Store) (conversions []conversion, err error) {
	if t.Format1 == "" {
		return nil, nil
	}
	err = store.Load(t.Format1, func(key, value []byte) error {
		oldKey := bytes.Clone(key)
		newKey, newValue, err := t.Convert(oldKey, bytes.Clone(value))
		if err != nil {
			return fmt.Errorf("record %q: %w", key, err)
		}
		conversions = append(conversions, conversion{oldKey, newKey, newValue})
		return nil
	})
	return conversions, err
}

func (t Table) describeFormat1(key, value []byte) string {
	key, value, err := t.Convert(key, value)
	if err != nil || key == nil {
		return ""
	}
	return t.Describe(key, value)
}
