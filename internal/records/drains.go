package records

import (
	"fmt"

	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/policy"
)

// drains has the keys "COLOR ENDPOINT ID PATH". Its records have no fields yet.
var drains = tagged.Table{
	Name: "drained-lists", Format1: "drains", Describe: describeDrain,
	Convert: func(key, _ []byte) (newKey, newValue []byte, err error) { return key, nil, nil },
}

// LoadDrains calls each for every drained list.
func LoadDrains(store tagged.Store, each func(policy.ListSelector)) error {
	return drains.Load(store, func(key, _ []byte) error {
		list, err := parseDrainKey(key)
		if err == nil {
			each(list)
		}
		return err
	})
}

// PutDrain stages the drain of a list.
func PutDrain(store tagged.Store, list policy.ListSelector) {
	store.Put(drains.Name, drainKey(list), nil)
}

// DeleteDrain stages the end of a drain.
func DeleteDrain(store tagged.Store, list policy.ListSelector) {
	store.Delete(drains.Name, drainKey(list))
}

func drainKey(list policy.ListSelector) []byte {
	return fmt.Appendf(policyKey(list.Policy), " %d %s", list.ID, list.Path)
}

func parseDrainKey(key []byte) (list policy.ListSelector, err error) {
	owner, rest, err := cutPolicy(string(key))
	if err != nil {
		return list, err
	}
	id, path, err := cutNumber(rest)
	return policy.ListSelector{Policy: owner, Path: path, ID: id}, err
}

func describeDrain(key, _ []byte) string {
	list, err := parseDrainKey(key)
	if err != nil {
		return ""
	}
	return fmt.Sprintf("the drain of list %d of candidate path %q of %s", list.ID, list.Path, list.Policy)
}
