package command

import (
	"github.com/pccd/pccd/pcc/internal/lspdb"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/report"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// change is a request that has been carried out, with the way back from it.
type change struct {
	peer   Peer
	srpID  uint32
	answer *report.Answer

	// created says that there was no LSP before. replaces is then one of the same
	// name, which goes once the new one is installed, or nil.
	created  bool
	replaces *lspdb.LSP
	// Otherwise these were in force.
	previous          *pceattr.Attributes
	previousMultipath wire.LSPMultipath
}

// Confirm takes the evaluated state of an LSP, and completes or takes back any
// request that changed it. It reports false if that has changed the RIB again,
// so that the LSP must wait for the next evaluation.
func (h *Handler) Confirm(l *lspdb.LSP, state *policy.PathState) bool {
	c, ok := h.uninstalled[l]
	if !ok {
		return true
	}
	delete(h.uninstalled, l)
	notInstalled := wire.IsNotInstalled(state)
	switch {
	case notInstalled && c.created:
		h.undoCreate(l, c, state.Cause.String())
		return false
	case notInstalled:
		undone := h.undoUpdate(l, c, state.Cause.String())
		return !undone
	case c.replaces == nil:
		return true
	}
	// The new LSP waits a turn, so that the store never holds both.
	if !c.replaces.IsRemoved() {
		h.db.Remove(c.replaces)
		c.answer.PrecedeWith(c.replaces)
	}
	return false
}

// InstallFailed takes back an update that is left with no list, while the
// dataplane still holds the path from before it.
func (h *Handler) InstallFailed(l *lspdb.LSP, why string) {
	if c, ok := h.uninstalled[l]; ok && !c.created {
		delete(h.uninstalled, l)
		h.undoUpdate(l, c, why)
	}
}

// Forget drops the way back for an LSP that is removed.
func (h *Handler) Forget(l *lspdb.LSP) { delete(h.uninstalled, l) }

func (h *Handler) undoCreate(l *lspdb.LSP, c change, why string) {
	h.db.Remove(l)
	if c.replaces != nil && !c.replaces.IsRemoved() {
		h.db.Reindex(c.replaces)
	}
	c.answer.Refuse(pcep.ErrSetupFailed)
	c.peer.LogRefusal(pcep.ErrSetupFailed, c.srpID, pcep.ErrSetupFailed.Errorf("%s", why))
}

func (h *Handler) undoUpdate(l *lspdb.LSP, c change, why string) (undone bool) {
	if err := h.db.Apply(l, c.previous); err != nil {
		return false // others took the room, so the new path stays, down
	}
	c.answer.Feed().SetMultipath(l, c.previousMultipath)
	c.answer.SetError(pcep.LSPErrorInternal)
	c.peer.LogRefusal(0, c.srpID, pcep.ErrSetupFailed.Errorf("%s", why))
	return true
}
