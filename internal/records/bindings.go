package records

import (
	"errors"
	"fmt"

	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/policy"
)

// bindings maps a binding SID to the policy that has it.
var bindings = tagged.Table{Name: "binding-sids", Format1: "bindings", Convert: convertBinding, Describe: describeBinding}

const (
	tagBindingColor     = 1
	tagBindingEndpoint  = 2
	tagBindingAllocated = 3
)

// LoadBindings calls each for every stored binding SID.
func LoadBindings(store tagged.Store, each func(policy.BindingHolder)) error {
	return bindings.Load(store, func(key, value []byte) error {
		binding, err := parseBinding(key, value)
		if err == nil {
			each(binding)
		}
		return err
	})
}

// PutBinding stages which policy has a binding SID.
func PutBinding(store tagged.Store, binding policy.BindingHolder) {
	store.Put(bindings.Name, []byte(binding.SID.String()), bindingValue(binding.Policy, binding.Allocated))
}

// DeleteBinding stages the release of a binding SID.
func DeleteBinding(store tagged.Store, sid policy.Segment) {
	store.Delete(bindings.Name, []byte(sid.String()))
}

func bindingValue(key policy.Key, allocated bool) []byte {
	var w tagged.Writer
	w.Number(tagBindingColor, uint64(key.Color))
	w.Address(tagBindingEndpoint, key.Endpoint)
	w.Flag(tagBindingAllocated, allocated)
	return w
}

func parseBinding(key, value []byte) (binding policy.BindingHolder, err error) {
	r := tagged.NewReader(value)
	for tag := range r.Fields() {
		switch tag {
		case tagBindingColor:
			binding.Policy.Color = r.Uint32()
		case tagBindingEndpoint:
			binding.Policy.Endpoint = r.Address()
		case tagBindingAllocated:
			binding.Allocated = r.Flag()
		}
	}
	if r.Err() == nil && !binding.Policy.Endpoint.IsValid() {
		return binding, fmt.Errorf("binding SID %q has no policy", key)
	}
	binding.SID, err = policy.ParseSegment(string(key))
	return binding, errors.Join(err, r.Err())
}

// convertBinding reads format 1's "COLOR ENDPOINT allocated|specified".
func convertBinding(key, value []byte) (newKey, newValue []byte, err error) {
	owner, how, err := cutPolicy(string(value))
	return key, bindingValue(owner, how == "allocated"), err
}

func describeBinding(key, value []byte) string {
	binding, err := parseBinding(key, value)
	if err != nil {
		return ""
	}
	return fmt.Sprintf("binding SID %s of %s", binding.SID, binding.Policy)
}
