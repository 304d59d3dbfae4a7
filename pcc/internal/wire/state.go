package wire

import (
	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// This file is where the RIB's states and reasons become PCEP's.

// LSPState is active only for the path that forwards. One that is valid but
// outranked is up, as is one that drops (RFC 9862).
func LSPState(state *policy.PathState) pcep.State {
	switch {
	case state.Active && !state.Dropping:
		return pcep.StateActive
	case state.Valid || state.Dropping:
		return pcep.StateUp
	}
	return pcep.StateDown
}

// PathState is the same for one list.
func PathState(state *policy.PathState, list int) pcep.State {
	switch status := state.Lists[list].Status; {
	case status == policy.ListActive:
		return pcep.StateActive
	case status == policy.ListStandby && state.Valid:
		return pcep.StateUp
	}
	return pcep.StateDown
}

// ErrorCode is the LSP-ERROR-CODE that every report of a path carries, or 0.
func ErrorCode(state *policy.PathState) pcep.LSPErrorCode {
	switch {
	case hasCause(state, reason.AdminDown):
		return pcep.LSPErrorAdminDown
	case hasCause(state, reason.Unverified):
		return pcep.LSPErrorSIDVerification
	}
	return 0
}

// IsNotInstalled reports whether a path is invalid with the dataplane having
// refused it or one of its lists. One that is merely unreachable is not.
func IsNotInstalled(state *policy.PathState) bool {
	return !state.Valid && hasCause(state, reason.NotInstalled)
}

func hasCause(state *policy.PathState, code reason.Code) bool {
	for i := range state.Lists {
		if state.Lists[i].Cause.Code == code {
			return true
		}
	}
	return state.Cause.Code == code
}
