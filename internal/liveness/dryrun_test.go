package liveness

import (
	"errors"
	"testing"

	"github.com/sirupsen/logrus/hooks/test"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
	"github.com/pccd/pccd/test/lab"
)

// A dry run opens a prober to learn whether it can.
func TestAProberWithNoListsLeavesNoTrace(t *testing.T) {
	node := lab.NewNode(t)
	state := func() string {
		return node.Run("cat", "/proc/net/dev", "/proc/net/packet", "/proc/net/udp6", "/proc/net/raw6") +
			node.IP("neighbor show nud all", "route show table all")
	}
	before := state()
	log, logs := test.NewNullLogger()
	var prober *Prober
	node.Do(func() (err error) {
		prober, err = New(testConfig(), func(first policy.Segment) ([]dataplane.NextHop, error) {
			t.Errorf("the prober asked for the next hops of %v", first)
			return nil, errors.New("none")
		}, log)
		return err
	})
	if state() == before {
		t.Error("the prober's sockets do not show, so this test sees nothing")
	}
	prober.Close()
	if after := state(); after != before || len(logs.AllEntries()) > 0 {
		t.Errorf("the namespace went from\n%s\nto\n%s\nand the log has %v", before, after, logs.AllEntries())
	}
}
