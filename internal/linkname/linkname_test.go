package linkname

import (
	"slices"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

func TestEveryNameFindsTheLink(t *testing.T) {
	const long = "enp175s0f1np1v127"
	node := lab.NewNode(t)
	node.IP("link add eth7 index 7 type veth peer name far index 8", "link property add dev eth7 altname uplink altname "+long)
	node.Do(func() error {
		for _, name := range []string{"eth7", "uplink", long} {
			if index, err := Index(name); index != 7 || err != nil {
				t.Errorf("Index(%q) = %d, %v", name, index, err)
			}
		}
		for _, name := range []string{"", "eth8", long + "0"} {
			if index, err := Index(name); err == nil {
				t.Errorf("Index(%q) = %d", name, index)
			}
		}
		if indexes := Matching("enp*", "up*"); !slices.Equal(indexes, []int{7}) {
			t.Errorf("the patterns match %v", indexes)
		}
		return nil
	})
}
