# Cuts the output of "go test -v" down to failures, skips with their reasons,
# and totals.

/^=== (RUN|CONT|NAME|PAUSE) / { test = $3; next }

/^ *--- (PASS|FAIL|SKIP): / {
	count[$2]++
	if ($2 == "FAIL:") {
		printf "%s\n%s", $0, said[$3]
	} else if ($2 == "SKIP:") {
		reason = last[$3]
		sub(/^ *[^ ]+\.go:[0-9]+: /, "", reason)
		skipped[reason] = skipped[reason] " " $3
	}
	delete said[$3]
	next
}

/^    / { said[test] = said[test] $0 "\n"; last[test] = $0; next }
/^PASS$|no test files|^testing: warning: no tests to run/ { next }
{ print; fflush() }

END {
	for (reason in skipped)
		printf "skipped, because %s:%s\n", reason, skipped[reason]
	printf "%d passed, %d failed, %d skipped\n", count["PASS:"], count["FAIL:"], count["SKIP:"]
}
