# Turns the output of "go test -v" into a line for each test and subtest:
# PASS, FAIL or SKIP, the package, the name, and the reason for a skip.

/^=== (RUN|CONT|NAME|PAUSE) / { test = $3; next }

/^ *--- (PASS|FAIL|SKIP): / {
	result[++count] = substr($2, 1, 4)
	name[count] = $3
	reason[count] = $2 == "SKIP:" ? last[$3] : ""
	sub(/^ *[^ ]+\.go:[0-9]+:/, "", reason[count])
	next
}

/^    / { last[test] = $0; next }

# A package is named after its tests.
/^(ok  |FAIL)\t/ {
	for (i = 1; i <= count; i++)
		print result[i], $2, name[i] reason[i]
	count = 0
	split("", last)
}
