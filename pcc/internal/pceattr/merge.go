package pceattr

import (
	"cmp"

	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// Defaults stands in for the configured path of an LSP that a PCE created.
func Defaults(ref policy.Ref, symbolicName string) *policy.CandidatePath {
	return &policy.CandidatePath{Ref: ref, Name: symbolicName, Preference: policy.DefaultPreference, Priority: policy.DefaultPriority}
}

// Merge gives the path in force, and changes neither argument. What the PCE
// left unsaid is as configured (RFC 8231 section 6.2). No PCE overrides a
// configured ENLP, or brings up a path that is shut down.
func Merge(configured *policy.CandidatePath, pce *Attributes) policy.CandidatePath {
	path := *configured
	path.Source = pce.PCE
	path.Name = cmp.Or(pce.Name, configured.Name)
	path.PolicyName = cmp.Or(pce.PolicyName, configured.PolicyName)
	path.Preference = pce.Preference.Or(configured.Preference)
	path.Priority = pce.Priority.Or(configured.Priority)
	path.DropUponInvalid = pce.DropUponInvalid.Or(configured.DropUponInvalid)
	path.ENLP = cmp.Or(configured.ENLP, pce.ENLP)
	path.Bindings = pce.Bindings.Apply(configured.Bindings)
	if len(pce.Lists) > 0 || configured.Dynamic != nil {
		path.Lists = pce.Lists
	}
	switch {
	case pce.AdminDown:
		path.FaultCode, path.Fault = reason.AdminDown, "the PCE set it administratively down"
	case configured.Fault == "" && len(path.Lists) == 0:
		path.FaultCode, path.Fault = reason.NoPath, cmp.Or(pce.NoPath, "the PCE has no path for it")
	}
	return path
}

// AreAllowedOn reports whether the configuration lets PCEs set anything on a path.
func AreAllowedOn(configured *policy.CandidatePath) bool {
	return configured.Delegate || configured.Dynamic != nil
}

// AfterReconfiguration gives what is left of a PCE's attributes once the
// operator has changed the configured path, or nil. The PCE's lists stay if they
// still suit the path. Its other choices go, since a PCE that merely repeats our
// reports would otherwise hold the old values against the file.
func (a *Attributes) AfterReconfiguration(configured *policy.CandidatePath) *Attributes {
	suits := configured.Delegate && len(a.Lists) > 0
	if dynamic := configured.Dynamic; dynamic != nil {
		suits = (dynamic.Plane == policy.SRv6) == (a.Setup == pcep.SetupSRv6)
	}
	if !suits {
		return nil
	}
	// Computed lists have no state timeout, so they would hide explicit ones for good.
	computed := a.Computed && configured.Dynamic != nil
	return &Attributes{
		PCE: a.PCE, Lists: a.Lists, NoPath: a.NoPath, Setup: a.Setup, Computed: computed, AdminDown: a.AdminDown, Alarm: a.Alarm,
		Origin: a.Origin, Source: a.Source, Destination: a.Destination, Echo: a.Echo,
	}
}
