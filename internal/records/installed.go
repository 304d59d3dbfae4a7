package records

import (
	"fmt"

	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/policy"
)

// installed maps "COLOR ENDPOINT" to the candidate path that forwards.
var installed = tagged.Table{
	Name: "installed-paths", Format1: "installed", Describe: describeInstalled,
	// In format 1 the value is the bare path ID.
	Convert: func(key, value []byte) (newKey, newValue []byte, err error) {
		return key, installedValue(string(value)), nil
	},
}

const tagInstalledPathID = 1

// LoadInstalled calls each for every policy whose installed path is stored,
// with that path's [policy.Ref.PathID].
func LoadInstalled(store tagged.Store, each func(key policy.Key, pathID string)) error {
	return installed.Load(store, func(key, value []byte) error {
		owner, _, err := cutPolicy(string(key))
		if err != nil {
			return err
		}
		var pathID string
		r := tagged.NewReader(value)
		for tag := range r.Fields() {
			if tag == tagInstalledPathID {
				pathID = r.Text()
			}
		}
		if r.Err() == nil {
			each(owner, pathID)
		}
		return r.Err()
	})
}

// PutInstalled stages which candidate path of a policy forwards.
func PutInstalled(store tagged.Store, key policy.Key, pathID string) {
	store.Put(installed.Name, policyKey(key), installedValue(pathID))
}

// DeleteInstalled stages that no path of a policy counts as installed.
func DeleteInstalled(store tagged.Store, key policy.Key) {
	store.Delete(installed.Name, policyKey(key))
}

func installedValue(pathID string) []byte {
	var w tagged.Writer
	w.Text(tagInstalledPathID, pathID)
	return w
}

func describeInstalled(key, _ []byte) string {
	owner, _, err := cutPolicy(string(key))
	if err != nil {
		return ""
	}
	return fmt.Sprintf("the installed path of %s", owner)
}
