package record

import "fmt"

// DescribeLSP names a record for an operator who has lost it, as do the next two.
func DescribeLSP(key, value []byte) string {
	l, err := ParseLSP(value)
	if err != nil {
		return ""
	}
	return fmt.Sprintf("LSP %q (PLSP-ID %d) of %s", l.Name, ID(key), l.Ref.Policy)
}

func DescribeDatabase(_, _ []byte) string { return "the version of the LSP database" }

func DescribePeer(key, _ []byte) string { return fmt.Sprintf("the synchronization of PCE %q", key) }
