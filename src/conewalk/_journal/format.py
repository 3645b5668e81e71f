"""The complete format of a journal, in version 3. This module has no code.

A journal is UTF-8 JSON Lines, and is only ever appended to. Each line is an object whose last
member is "crc": eight hexadecimal digits, the CRC-32 of the line's bytes before `,"crc"`. Any kind
of line end and a byte-order mark are accepted. Every later release must read versions 1, 2 and 3.

A line is in the variables and the sense of the latest `problem` before it, and `read_journal`
converts all lines to the last one.

The kinds of line, by their first member
----------------------------------------
format
    The first line. It has `format` ("conewalk-journal"), `version`, `problem` and `settings`.
number
    An evaluation. They are numbered from 1 in the order in which they finished, and other lines
    refer to them by that number.
asked
    Points that were written down as they were handed out, by hand or asynchronously, each with its
    `id` and `x`. One is owed until its point has a later evaluation that is not withdrawn. One with
    `spare` filled up a batch, and the method did not ask for it.
hint
    What the search has learnt by now.
problem
    An edit. If the variables have moved, `order` has each one's earlier place, from 0. `equivalent`
    says that the same points are feasible and best, so that an answer before the edit stands.
restart
    The settings with which the method began again from the best point, and any `hint` that it was
    given. `retry` has the numbers of failures to evaluate first. `resumes` says that the same
    method made the earlier points.
settings
    The latest start of the method goes on with these, which would have taken the same steps so far.
revised
    An earlier evaluation, as a new formula, new data or a correction has it. It keeps its id.
withdrawn
    The numbers of failures that say nothing of their points.
infeasible
    The numbers of evaluations that break a kept constraint. The line holds until an edit that is
    not `equivalent`.
end
    How the run ended, and beside it the `settings` of that call and any `findings`. Later lines may
    carry the run on. In a run by hand, an end with the status RUNNING has the answer so far.
version
    The lines after it are in this version.

Wherever settings appear, they have the arguments that govern the run, the `options` that are not
the defaults, a digest of any `evaluations`, and the `versions` of conewalk, NumPy and SciPy. They
decide whether a call asks for more than a finished run did. With `seed=None`, the seed is taken
from them.

An evaluation
-------------
x, fun
    `fun` is the value minimised, so it is the negative of the user's where `sense` is "maximize".
failure, note
    If `fun` is null, `failure` is "nan", "inf" or "-inf", and `note` may say why.
outputs
    A number or a list for each of the problem's `outputs`, by its `key`, and a fit's "(residuals)".
    A number that is not finite is written as a text, as in `failure`. A fitted curve has its
    positions under OUTPUT@COLUMN@SCALE, where the scale is a unit or names a kind: dates are days
    since 1970, and labels are hashed. OUTPUT@@UNIT gives the curve's own unit.
began, seconds
    When it began (ISO 8601, UTC) and how long it took, where that is known. With ask and tell, it
    lasts from the asking to the telling.
instead_of
    The point that was asked for, if `x` was used in its place.
from
    The file that it was taken from. Such an evaluation does not count toward the budget.
tried
    True if `check --try` made it.
id
    The id under which its point was handed out. One that `--from` imported has none.
handed
    What was handed out since the evaluation before it, as a list of ids for each ask.
first, workers
    `first` marks a call's first evaluation, and `workers` gives their number there and wherever it
    changes. Both are absent until a call has had several workers.

Ids and order
-------------
A point gets the next id when it is handed out. A method may ask for a point again, under noise or
after a failure. The repeat has its own id and line, and no point is out twice at once. An id that
is in no `handed` or `asked` was handed out alone, just before its result, so a serial run has no
`handed`. For example:

    {"number":1, "id":1}
    {"number":2, "id":3, "handed":[[2,3,4]]}
    {"number":3, "id":5, "handed":[[5]]}

Here 2, 3 and 4 went out when only 1 was known, and 5 when 3 was known too. 2 and 4 are still
running. A run that is retraced hands them out again under the same ids. A `restart` gives them up,
unless they are in `asked`.

An asynchronous run has `asynchronous` in its settings, and writes an `asked` line for each ask.
The order of its lines is that of asking and telling, which is all that its steps depend on.

A hint
------
units
    The unit of each variable, or of its logarithm.
radius
    How far the search steps, in those units.
noise
    The standard deviation of the value, and then of each limited output.

A hint is written as soon as the method has it, and synced with the next evaluation. The latest is
given to the same search when that cannot be retraced. The `restart` line then keeps a copy, with
which it is retraced in turn. `hints` says when a hint no longer holds.

A problem
---------
variables, lower, upper
    The names and bounds. Null is no bound, and also stands for the bounds of a choice.
rows
    For each linear constraint, its `name`, `columns`, `coefficients`, `lower` and `upper`.
objective
    This is empty from `minimize`, while `optimize` and `curve_fit` describe their objective here.
    From `optimize` it has `doubted` if the function was edited after some values were stored.
    From a problem file it has `sense`; `function`, `by_hand`, or `command` and `pattern`; where the
    file has them, how `outputs` are read, the `inputs` of each folder, and `value` or the data of
    `fit`; and `files`, with the SHA-256 of each file that these name, or null if the command writes
    it.

The other members are optional.

outputs
    For each thing measured besides the value, its `name`, `key`, and the lists `lower` and `upper`,
    whose single entry may hold for every component. The `key` of a simulated constraint comes from
    its function's name. `unnamed` marks a bare sequence, and `ragged` one whose length may change.
kept
    The `names` of the nonlinear constraints that no point violates. Their sorted `excess` over
    their limits at a point `x`, for inequalities and for equalities, shows whether they have
    changed. With choices, `excess` goes on for `x` with each option in turn.
kinds
    For each variable that is not plain, by name: `integer`, `step`, `log`, or the significant
    `digits` of its field in a template; or its `choices`.
objectives
    The `name` and `sense` of each, if there are several.
loss
    The `name` and `f_scale` by which `fun` follows from the residuals.

Choices
-------
In `kinds`, `choices` lists a variable's labels or sizes, and `properties` has those of each label.
A line that states such a problem has "needs":["choices"]. Every point has the label, as a text, or
the size, and never an index. That holds for `x`, `instead_of`, `asked`, `x0`, the answer and its
`minima`. A label may also be one that an earlier `problem` listed.

In `read_journal(path).x` an option is its index in the latest list. Removed options have the
indices after its end, and `feasible` is false for them. `to_frame()` shows the labels.

Several objectives
------------------
A line that states such a problem has "needs":["several objectives"]. Its `objectives` are an empty
list where only the evaluations show their number, as with `pareto`. With several objectives,
`sense` in `objective` is "minimize", and `value` lists the formulas.

An evaluation's `fun` lists the values minimised, in the order of `objectives`, or is null. A
failure may have what was returned under "(objectives)" in its `outputs`. Through an edit a value
follows its objective's name, and `revised` lines bring the values of a new objective. An evaluation
that still lacks one is unusable. If a line has it, its `fun` is a single number, and `read_journal`
gives it a row of NaN.

The end
-------
x, fun, status, message, noise, minima, nit, npoll, ndegenerate, step_size
    These are as in the result. So is `fun_error`, which is written only under noise.
cause
    The status that ended the run. It differs from `status` where, say, the budget ran out after a
    minimum had been checked.
units
    The units that the method had learnt, or null.
front
    With several objectives, the lists `x` and `fun` have an entry for each point of the front, and
    `noise` has that of each objective if there is any. Under noise `fun` has estimates. A point may
    be one of the `evaluations` that the call was given. The end's own `x` and `fun` are the front's
    first point and value.
restarts
    How many evaluations came before each look for another optimum.

`findings` has what a reader could not work out: the names of the `active` constraints, a fit's
`stderr` by name with its `notes`, and in `formulas` the `name`, `equality`, `limit` and `slopes` of
each active kept constraint.

How the format grows
--------------------
A reader passes over members and kinds of line that it does not know. Where that would mislead it,
the writer puts `needs` on the first line concerned, beside the `problem` that brings the feature
in. It is a list of features by name. A reader that lacks one refuses the file, names the feature,
and changes nothing. An asynchronous run needs no feature.

Versions 1 and 2
----------------
Nothing is ever rewritten. Before the first line that it adds to an older journal, a run appends a
`version` line.

Version 2 has no `id`, `handed` or `needs`, and no `hint` or `settings` lines. An evaluation answers
the id in `asked` that has its point.

Version 1 has only the lines `format`, `number` and `restart`, with no times, outputs or `files`,
and its `options` include the defaults. Five or more failures at its end are taken for an outage,
and withdrawn. It has no `end`, so a run that had converged cannot be told from one that was killed.
Unless it can be retraced, its best point is checked once more, and after that it stays finished.
"""
