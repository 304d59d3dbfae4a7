// Package records is the layout of the engine's tables in the store: the hash
// seed, binding SIDs, drains and installed paths. Keys are text, and values are
// tagged records.
//
// Each Load function also stages the conversion of format 1, so call it once,
// before the first write to its table.
package records

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/pccd/pccd/policy"
)

// policyKey gives "COLOR ENDPOINT".
func policyKey(key policy.Key) []byte { return fmt.Appendf(nil, "%d %s", key.Color, key.Endpoint) }

func cutPolicy(text string) (key policy.Key, rest string, err error) {
	key.Color, rest, err = cutNumber(text)
	if err != nil {
		return key, "", err
	}
	endpoint, rest, _ := strings.Cut(rest, " ")
	key.Endpoint, err = netip.ParseAddr(endpoint)
	return key, rest, err
}

func cutNumber(text string) (number uint32, rest string, err error) {
	word, rest, _ := strings.Cut(text, " ")
	value, err := strconv.ParseUint(word, 10, 32)
	return uint32(value), rest, err
}
