// Package linkname finds the links of the calling thread's network namespace by any
// of their names. Package net knows nothing of alternative names ("ip link property").
package linkname

import (
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/vishvananda/netlink"
)

// The kernel's limits in bytes: IFNAMSIZ and ALTIFNAMSIZ, less the terminator.
const (
	Longest            = 15
	LongestAlternative = 127
)

// Index returns the index of the link that has a name.
func Index(name string) (int, error) {
	if name == "" || len(name) > LongestAlternative {
		return 0, fmt.Errorf("%q is not an interface name", name)
	}
	link, err := netlink.LinkByName(name)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return 0, fmt.Errorf("there is no interface %s", name)
	}
	if err != nil {
		return 0, err
	}
	return link.Attrs().Index, nil
}

// Matching returns the indexes of the links with a name that matches one of the
// patterns of [path.Match]. If links cannot be listed, none matches.
func Matching(patterns ...string) (indexes []int) {
	links, _ := netlink.LinkList()
	for _, link := range links {
		matches := func(name string) bool {
			return slices.ContainsFunc(patterns, func(pattern string) bool {
				matched, _ := path.Match(pattern, name)
				return matched
			})
		}
		if attrs := link.Attrs(); matches(attrs.Name) || slices.ContainsFunc(attrs.AltNames, matches) {
			indexes = append(indexes, attrs.Index)
		}
	}
	return indexes
}
