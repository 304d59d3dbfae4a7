package reason

const CodeCount = codeCount
