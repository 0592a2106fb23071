# Turns the output of --help into a man page. Takes the variables name, summary, see_also, version.

function roff(text) {
  gsub(/\\/, "\\e", text)
  gsub(/-/, "\\-", text)
  gsub(/'/, "\\(aq", text)
  gsub(/`/, "\\(ga", text)
  return "\\&" text
}

function enter(title) {
  if (section == title) return
  if (section == "EXAMPLES") print ".fi"
  section = title
  print ".SH " title
  if (section == "EXAMPLES") print ".nf"
}

function item(title, term, meaning) {
  enter(title)
  print ".TP\n\\fB" roff(term) "\\fR\n" roff(meaning)
}

BEGIN {
  print ".TH " toupper(name) " 1 \"\" \"Brood " version "\" \"Brood Manual\"\n.nh\n.ad l"
  print ".SH NAME\n" name " \\- " summary
}

sub(/^usage: /, "") { enter("SYNOPSIS"); print roff($0); next }
/^Examples:$/ { enter("EXAMPLES"); next }
section == "EXAMPLES" && sub(/^  /, "") { print roff($0); next }
/^$/ { after_gap = 1; next }
# A heading over a list, which gets a section of its own here.
/^[A-Z][a-z ]*:$/ { next }

match($0, /^  (-., )?--[a-z_-]+( [^ ]+)?/) {
  meaning = substr($0, RLENGTH + 1)
  sub(/^ +/, "", meaning)
  item("OPTIONS", substr($0, 3, RLENGTH - 2), meaning)
  next
}

/^  [a-z][a-z-]*  +[^ ]/ {
  command = $1
  sub(/^ +[^ ]+ +/, "")
  item("COMMANDS", command, $0)
  next
}

{
  if (section == "SYNOPSIS") enter("DESCRIPTION")
  else if (after_gap) print ".PP"
  after_gap = 0
  print roff($0)
}

END {
  count = split(see_also, pages, " ")
  if (count > 0) enter("SEE ALSO")
  for (i = 1; i <= count; i++) print ".BR " pages[i] " (1)" (i < count ? "," : "")
}
