package txn_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/pccd/pccd/internal/txn"
)

func TestEachChangeIsCommittedOrAbortedOnce(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(*txn.Transaction)
		want []string
	}{
		"commit":      {(*txn.Transaction).Commit, []string{"commit a", "commit b"}},
		"abort":       {(*txn.Transaction).Abort, []string{"abort b", "abort a"}},
		"handed over": {func(t *txn.Transaction) { defer t.Change().Commit(); t.Abort() }, []string{"commit a", "commit b"}},
	} {
		var got []string
		change := func(part string) txn.Change {
			return txn.Change{
				Commit: func() { got = append(got, "commit "+part) },
				Abort:  func() { got = append(got, "abort "+part) },
			}
		}
		var transaction txn.Transaction
		refusal := errors.New("refused")
		err := errors.Join(
			transaction.Add(change("a"), nil),
			transaction.Add(txn.Change{}, nil),
			transaction.Add(change("refused"), refusal),
			transaction.Add(change("b"), nil))
		c.end(&transaction)
		transaction.Abort()
		if !errors.Is(err, refusal) || !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q and error %v, want %q and the refusal", name, got, err, c.want)
		}
	}
}
