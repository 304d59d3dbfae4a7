package engine

import (
	"errors"
	"testing"

	"github.com/pccd/pccd/dataplane"
)

func TestLateFailureOfAListOutOfUseSparesTheOthers(t *testing.T) {
	h := start(t, t.TempDir(), "policies:"+weighted(1, 3, ""))
	failure := dataplane.Failure{Policy: key(1), List: h.dataplane.installed[key(1)].Members[0].Key, Err: errors.New("MTU too small")}
	must(t, h.request(t.Context(), func() error {
		for range 2 {
			h.dataplane.with(func() { h.dataplane.events.Failures = []dataplane.Failure{failure} })
			h.takeNetworkEvents()
			h.turn()
			if got := h.dataplane.forwarding(1); got != "102x1" {
				t.Errorf("forwards %q", got)
			}
		}
		return nil
	}))
}

func TestOnlyANewFailureShortensTheWaitForARetry(t *testing.T) {
	var retry backoff
	for range 10 {
		retry.failed(key(1))
		retry.due(true)
		retry.fired()
	}
	retry.failed(key(1))
	if retry.due(true); retry.delay != longestRetry {
		t.Errorf("a lasting failure waits %v", retry.delay)
	}
	retry.failed(key(2))
	timer := retry.due(true)
	if retry.delay != firstRetry {
		t.Errorf("a new failure waits %v", retry.delay)
	}
	if retry.failed(key(3)); retry.due(true) != timer {
		t.Error("a further failure put the retry off")
	}
}
