package engine

import (
	"errors"
	"testing"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

func TestLateFailureOfAListOutOfUseSparesTheOthers(t *testing.T) {
	r := newRig(t)
	r.run()
	r.put(1, 101, 102)
	must(t, r.request(t.Context(), func() error {
		failure := dataplane.Failure{Policy: key(1), List: r.kernel.installed[key(1)].Members[0].Key, Err: errors.New("MTU too small")}
		for range 2 {
			r.kernel.events.Failures = []dataplane.Failure{failure}
			r.takeNetworkEvents()
			r.turn()
			if got := r.kernel.installed[key(1)].Members; len(got) != 1 || got[0].Segments[0] != policy.Label(102) {
				t.Errorf("forwards %v", got)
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
	retry.due(true)
	if retry.delay != longestRetry {
		t.Errorf("a lasting failure waits %v", retry.delay)
	}
	retry.failed(key(2))
	timer := retry.due(true)
	if retry.delay != firstRetry {
		t.Errorf("a new failure waits %v", retry.delay)
	}
	retry.failed(key(3))
	if retry.due(true) != timer {
		t.Error("a further failure put the retry off")
	}
}
