package status

import "github.com/pccd/pccd/internal/reason"

// Why says why something is not in use: in words, and as stable codes.
type Why struct {
	Reason     string `json:"reason"`
	ReasonCode string `json:"reason_code,omitempty"`
	// CauseCode is that of the list or path whose fault ReasonCode sums up.
	CauseCode string `json:"cause_code,omitempty"`
}

func why(r reason.Reason) Why {
	return Why{Reason: r.String(), ReasonCode: r.Code.String(), CauseCode: r.Cause.String()}
}
