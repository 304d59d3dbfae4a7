// Package reason says why a segment list, candidate path, policy or steering
// request is not in use. A reason is a value: PCEP's error code, a metric's
// label and the JSON come from its code, and its words from [Reason.String].
package reason

import "strings"

// Reason is comparable, and its zero value means that nothing is wrong.
type Reason struct {
	Code Code
	// Cause is the root code of the reason that this one sums up, if any.
	Cause Code
	// Subject is the SID, color, path or number that the words name.
	Subject string
	// Detail is what a peer, a probe or the kernel said.
	Detail string
}

// IsZero reports whether there is no reason.
func (r Reason) IsZero() bool { return r.Code == None }

// Root is the most specific code that the reason has.
func (r Reason) Root() Code {
	if r.Cause != None {
		return r.Cause
	}
	return r.Code
}

// Because returns a reason of the given code that sums up another.
func Because(code Code, cause Reason) Reason {
	return Reason{Code: code, Cause: cause.Root(), Detail: cause.String()}
}

// String gives the words. They may change between releases; codes do not.
func (r Reason) String() string {
	words := catalog[r.Code].words
	if words == detail {
		return r.Detail
	}
	words, hasDetail := strings.CutSuffix(words, detail)
	words = strings.Replace(words, subject, r.Subject, 1)
	if hasDetail {
		words += r.Detail
	}
	return words
}
